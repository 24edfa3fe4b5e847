#include "attn2d/schedule/tokens/mask.hpp"

#include <gtest/gtest.h>

#include "schedule/workloads.hpp"

namespace attn2d::schedule_test {
namespace {

bool densely_visible(const Mask& mask, int query, int key) {
  for (const std::int64_t end : mask.document_ends()) {
    if ((query < end) != (key < end)) return false;
  }
  if (mask.window() > 0 && std::abs(query - key) >= mask.window()) return false;
  return !mask.is_causal() || key <= query;
}

TEST(Mask, AgreesWithADenseMask) {
  Draw draw(2);
  for (int trial = 0; trial < 400; ++trial) {
    const int seq = draw.from(1, 70);
    const Mask mask = draw.mask(seq);
    const TokenSet queries = draw.tokens(seq);
    const TokenSet keys = draw.tokens(seq);
    const auto key_rows = visible_key_rows(mask, queries, keys);
    const auto query_rows = visible_query_rows(mask, queries, keys);
    std::int64_t pairs = 0;
    for (int i = 0; i < queries.size(); ++i) {
      for (int j = 0; j < keys.size(); ++j) {
        const bool seen = densely_visible(mask, queries.at(i), keys.at(j));
        pairs += seen ? 1 : 0;
        ASSERT_EQ(seen, mask.visible(queries.at(i), keys.at(j)));
        ASSERT_EQ(seen, key_rows[i].begin <= j && j < key_rows[i].end);
        ASSERT_EQ(seen, query_rows[j].begin <= i && i < query_rows[j].end);
      }
    }
    ASSERT_EQ(count_visible_pairs(mask, queries, keys), pairs) << "trial " << trial;
    ASSERT_EQ(any_visible(mask, queries, keys), pairs > 0);
  }
}

// Cursors walk a few documents and runs, and bisect where they would pass more.
TEST(Mask, SkipsManyDocumentsAndRuns) {
  constexpr int kSeq = 3000;
  Draw draw(4);
  for (int trial = 0; trial < 40; ++trial) {
    std::vector<std::int64_t> lengths(kSeq);
    for (std::int64_t& length : lengths) length = draw.from(1, 12);
    const Mask mask = draw.mask(12).with_documents(lengths);
    TokenSet queries;
    for (int begin = 0; begin < kSeq; begin += draw.from(5, 600)) {
      queries.extend(Interval{begin, begin + draw.from(1, 5)});
    }
    const TokenSet keys = draw.tokens(kSeq);
    const auto rows = visible_key_rows(mask, queries, keys);
    const std::vector<int> positions = keys.positions();
    std::int64_t pairs = 0;
    for (int i = 0; i < queries.size(); ++i) {
      const auto seen = std::ranges::count_if(
          positions, [&](int key) { return mask.visible(queries.at(i), key); });
      ASSERT_EQ(rows[i].end - rows[i].begin, seen) << "trial " << trial;
      pairs += seen;
    }
    ASSERT_EQ(count_visible_pairs(mask, queries, keys), pairs) << "trial " << trial;
  }
}

TEST(Mask, TileClassesAreSoundAndCounted) {
  Draw draw(3);
  for (int trial = 0; trial < 300; ++trial) {
    const Mask mask = draw.mask(70);
    const TokenSet queries = draw.tokens(70);
    const TokenSet keys = draw.tokens(70);
    const int height = draw.from(1, 9);
    const int width = draw.from(1, 9);
    const auto rows = visible_key_rows(mask, queries, keys);
    TileCounts expected;
    for (int i = 0; i < queries.size(); i += height) {
      for (int j = 0; j < keys.size(); j += width) {
        const TokenSet tile_queries = queries.slice({i, i + height});
        const TokenSet tile_keys = keys.slice({j, j + width});
        const std::int64_t pairs = count_visible_pairs(mask, tile_queries, tile_keys);
        const TileClass found = classify_tile(rows[i], rows[i + tile_queries.size() - 1],
                                              {j, j + static_cast<int>(tile_keys.size())});
        ASSERT_EQ(found == TileClass::kFull, pairs == tile_queries.size() * tile_keys.size());
        ASSERT_TRUE(found != TileClass::kEmpty || pairs == 0);
        expected.full += found == TileClass::kFull ? 1 : 0;
        expected.partial += found == TileClass::kPartial ? 1 : 0;
      }
    }
    const TileCounts counts = count_tiles(mask, queries, keys, height, width);
    ASSERT_EQ(counts.full, expected.full) << "trial " << trial;
    ASSERT_EQ(counts.partial, expected.partial) << "trial " << trial;
  }
}

TEST(Mask, CountsTheLongestSequenceIn64Bits) {
  const TokenSet all = TokenSet::range({0, kMaxTokens});
  EXPECT_EQ(count_visible_pairs(Mask::causal(), all, all), kMaxTokens * (kMaxTokens + 1) / 2);
  EXPECT_EQ(count_visible_pairs(Mask::full(), all, all), kMaxTokens * kMaxTokens);
}

}  // namespace
}  // namespace attn2d::schedule_test
