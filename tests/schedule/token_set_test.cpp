#include "attn2d/schedule/tokens/token_set.hpp"

#include <gmock/gmock.h>

#include "attn2d/schedule/tokens/token_cursor.hpp"
#include "schedule/workloads.hpp"

namespace attn2d::schedule_test {
namespace {

using testing::ElementsAre;

TEST(TokenSet, CyclicRunsStopAtTheEnd) {
  EXPECT_THAT(TokenSet::cyclic(1, 4, 11).positions(), ElementsAre(1, 5, 9));
  EXPECT_THAT(TokenSet::cyclic(2, 5, 13, 2).positions(), ElementsAre(2, 3, 7, 8, 12));
  EXPECT_TRUE(TokenSet::cyclic(3, 4, 2).empty());
}

TEST(TokenSet, EqualityIgnoresSpelling) {
  EXPECT_EQ(TokenSet::range({0, 1}).followed_by(TokenSet::range({3, 4})),
            TokenSet::cyclic(0, 3, 5));
  EXPECT_NE(TokenSet::cyclic(0, 2, 6), TokenSet::cyclic(1, 2, 6));
}

TEST(TokenSet, IsEqualWhereItsPositionsAre) {
  Draw draw(3);
  int equal = 0;
  for (int trial = 0; trial < 5000; ++trial) {
    const TokenSet one = draw.tokens(7), other = draw.tokens(7);
    ASSERT_EQ(one == other, one.positions() == other.positions()) << to_string(one);
    equal += one == other ? 1 : 0;
  }
  EXPECT_GT(equal, 100);
}

TEST(TokenSet, RefusesToDescend) {
  EXPECT_THROW(TokenSet::range({4, 8}).followed_by(TokenSet::range({7, 9})), std::logic_error);
}

TEST(TokenSet, SlicesAndSearchesLikeASortedList) {
  Draw draw(1);
  for (int trial = 0; trial < 500; ++trial) {
    const TokenSet tokens = draw.tokens(60);
    const std::vector<int> list = tokens.positions();
    const int begin = draw.from(0, static_cast<int>(list.size()));
    const int end = draw.from(begin, static_cast<int>(list.size()));
    const TokenSet slice = tokens.slice({begin, end});
    ASSERT_EQ(slice.positions(), std::vector(list.begin() + begin, list.begin() + end));
    const std::vector<int> rows = tokens.rows_of(slice);
    ASSERT_EQ(rows, TokenSet::range({begin, end}).positions());
    const int position = draw.from(0, 61);
    ASSERT_EQ(tokens.count_below(position),
              std::lower_bound(list.begin(), list.end(), position) - list.begin());
  }
}

TEST(TokenCursor, ReadsLikeASortedListInAnyOrder) {
  Draw draw(2);
  for (int trial = 0; trial < 200; ++trial) {
    const TokenSet tokens = draw.tokens(900);
    const std::vector<int> list = tokens.positions();
    const int size = static_cast<int>(list.size());
    TokenCursor cursor(tokens);
    for (int read = 0; read < 20; ++read) {
      const int position = draw.from(-1, 901);
      ASSERT_EQ(cursor.count_below(position),
                std::ranges::lower_bound(list, position) - list.begin());
      const int begin = draw.from(0, size);
      const int end = draw.from(begin, size);
      TokenSet slice;
      cursor.copy_rows({begin, end}, slice);
      ASSERT_EQ(slice.positions(), std::vector(list.begin() + begin, list.begin() + end));
    }
  }
}

TEST(TokenSet, CopiesOfALargeSetGrowApart) {
  TokenSet tokens;
  for (int run = 0; run < 9; ++run) tokens.extend(TokenSet::range({3 * run, 3 * run + 2}));
  const TokenSet longer = tokens.followed_by(TokenSet::range({26, 28}));
  EXPECT_EQ(tokens, TokenSet::cyclic(0, 3, 26, 2));
  EXPECT_EQ(longer.span().end, 28);
  const TokenSet halves[] = {longer.slice({9, 20}), longer.slice({0, 9})};
  EXPECT_EQ(TokenSet::union_of(halves), longer);
}

TEST(TokenSet, EvenPartsTileTheWhole) {
  std::vector<std::int64_t> ends;
  for (int index = 0; index < 4; ++index) {
    EXPECT_EQ(even_part(13, 4, index).begin, ends.empty() ? 0 : ends.back());
    ends.push_back(even_part(13, 4, index).end);
  }
  EXPECT_THAT(ends, ElementsAre(4, 7, 10, 13));
}

}  // namespace
}  // namespace attn2d::schedule_test
