#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include "attn2d/schedule/counters.hpp"
#include "attn2d/schedule/recurrent/verifier.hpp"
#include "attn2d/schedule/registry.hpp"
#include "schedule/workloads.hpp"

namespace attn2d::recurrent {
namespace {

using schedule_test::Draw;
using schedule_test::shaped;

constexpr Shape kQwen35{Rule::kDelta, 32, 16, 128, 128, 4, 8192, 2048};

Layer layer_on(const std::string& spec, const Workload& workload, Way way = Way::kSummaries,
               const Shape& shape = kQwen35) {
  return {shape, layout_of(make_schedule(spec, workload)), way};
}

std::int64_t most_sent(const Layer& layer, Pass pass) {
  std::int64_t most = 0;
  for (int rank = 0; rank < layer.layout().ranks(); ++rank) {
    most = std::max(most, layer.sent_bytes(rank, pass));
  }
  return most;
}

TEST(Recurrent, IsRightOnEveryLayout) {
  Draw draw(1);
  int regrouped = 0;
  for (int trial = 0; trial < 150; ++trial) {
    Workload workload = draw.packed_workload();
    if (trial % 3 == 0) workload.mask = Mask::causal();
    const int key_heads = draw.from(1, 3);
    const Shape shape{static_cast<Rule>(draw.from(0, 3)),
                      key_heads * draw.from(1, 3),
                      key_heads,
                      4,
                      2,
                      draw.from(1, 5),
                      8,
                      draw.from(0, 2) * 8};
    for (const std::string& spec : std::vector<std::string>{"ring", "ring-zigzag", "ring-striped",
                                                            "attn2d-plus", draw.packed_spec()}) {
      for (const Way way : {Way::kSummaries, Way::kHeads}) {
        const Layer layer = layer_on(spec, workload, way, shape);
        EXPECT_NO_THROW(verify(layer)) << spec << " by " << name_of(way) << ", trial " << trial;
        regrouped += layer.schedule(0).move(Stage::kRegroup) != nullptr ? 1 : 0;
      }
    }
  }
  EXPECT_GT(regrouped, 50);
}

TEST(Recurrent, SendsWhatTheFormulasSay) {
  const Workload workload = shaped(8, 131072, 16, 2);
  const std::int64_t halos = 2 * 3 * 8192 * 2;
  const Layer summaries = layer_on("ring-zigzag", workload);
  // Two summaries to the 7 other ranks' heads, and the states of its own 4 heads at 12 cuts.
  EXPECT_EQ(summaries.sent_bytes(3, Pass::kForward),
            halos + 2 * 28 * 4 * 128 * 256 + 12 * 4 * 4 * 128 * 128);
  const Layer heads = layer_on("ring-zigzag", workload, Way::kHeads);
  EXPECT_EQ(heads.sent_bytes(3, Pass::kForward),
            halos + 16384LL * 7 / 8 * (2 * (8192 + 4096) + 4 * 64));
  for (const Pass pass : {Pass::kForward, Pass::kBackward}) {
    EXPECT_LT(7 * most_sent(summaries, pass), most_sent(heads, pass));
  }
  EXPECT_EQ(count_program(transfers_of(summaries, workload).program(3), workload).sent_bytes,
            summaries.sent_bytes(3, Pass::kForward) + summaries.sent_bytes(3, Pass::kBackward));
}

TEST(Recurrent, RegroupsCyclicShardsIntoOneRunEach) {
  const Layer layer = layer_on("ring-striped", shaped(8, 131072, 16, 2));
  EXPECT_EQ(layer.schedule(3).tokens, TokenSet::range({3 * 16384, 4 * 16384}));
  EXPECT_EQ(layer.work(3).continued, 16384 * 32);
}

TEST(Recurrent, ADocumentOnOneRankSendsNothing) {
  Workload workload = shaped(4, 4096, 4, 4);
  workload.mask = Mask::causal().with_documents({1000, 24, 1024, 1, 1023, 1024});
  for (const Way way : {Way::kSummaries, Way::kHeads}) {
    const Layer layer = layer_on("ring", workload, way);
    EXPECT_EQ(most_sent(layer, Pass::kForward) + most_sent(layer, Pass::kBackward), 0);
  }
}

TEST(Recurrent, TheVerifierNamesPlantedFaults) {
  const Layer layer = layer_on("ring-zigzag", shaped(4, 64, 4, 4));
  const auto expect_fault = [&](const char* words, const auto& plant) {
    std::vector<RankSchedule> ranks;
    ranks.reserve(4);
    for (int rank = 0; rank < 4; ++rank) ranks.push_back(layer.schedule(rank));
    plant(ranks);
    EXPECT_THAT([&] { verify(layer, ranks); },
                testing::ThrowsMessage<VerificationError>(testing::HasSubstr(words)));
  };
  expect_fault("no send meets", [](auto& ranks) { ranks[1].moves[1].sends.pop_back(); });
  expect_fault("no receive meets", [](auto& ranks) { ranks[1].moves[0].receives.clear(); });
  expect_fault("not all comes once", [](auto& ranks) { ++ranks[0].moves[1].to.heads.end; });
  expect_fault("not of one document", [](auto& ranks) { ranks[2].runs[0].document.begin = 16; });
  expect_fault("no state crosses", [](auto& ranks) {
    for (RankSchedule& rank : ranks) rank.moves.resize(1);
  });
  expect_fault("lacks a token", [](auto& ranks) {
    Shape narrow = kQwen35;
    narrow.conv_width = 3;
    const Layer other = layer_on("ring-zigzag", shaped(4, 64, 4, 4), Way::kSummaries, narrow);
    for (int rank = 0; rank < 4; ++rank) ranks[rank] = other.schedule(rank);
  });
  // Rank 0 folds without the summary of tokens 8..15, and nobody waits for what follows from it.
  expect_fault("rank 0: the state after token 23 skips a run", [](auto& ranks) {
    const TokenSet cuts = ranks[0].moves[1].to.tokens;
    const TokenSet rest = cuts.slice({0, 1}).followed_by(cuts.slice({2, cuts.size()}));
    const auto drop = [&](Message& message) {
      message.piece.tokens = common_tokens(message.piece.tokens, rest);
    };
    ranks[0].moves[1].to.tokens = ranks[0].moves[2].from.tokens = rest;
    drop(ranks[1].moves[1].sends[0]);
    drop(ranks[0].moves[1].receives[1]);
    drop(ranks[0].moves[2].sends[2]);
    drop(ranks[2].moves[2].receives[0]);
  });
}

}  // namespace
}  // namespace attn2d::recurrent
