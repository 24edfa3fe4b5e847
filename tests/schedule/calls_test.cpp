#include "attn2d/schedule/lower/calls.hpp"

#include <gtest/gtest.h>

#include <algorithm>
#include <cstdint>
#include <random>
#include <variant>
#include <vector>

#include "attn2d/schedule/registry.hpp"

namespace attn2d {
namespace {

TokenSet random_block_side(std::mt19937& random, int seq) {
  const auto below = [&](int end) { return static_cast<int>(random() % end); };
  const int period = 1 + below(6);
  const int width = below(2) == 0 ? 1 : 1 + below(period);
  TokenSet all = below(3) == 0 ? TokenSet::range({0, seq})
                               : TokenSet::cyclic(below(period - width + 1), period, seq, width);
  std::vector<int> cuts{below(seq), below(seq), below(seq), seq};
  std::sort(cuts.begin(), cuts.end());
  if (below(3) == 0) return all;
  return all.within({cuts[0], cuts[1]}).followed_by(all.within({cuts[2], cuts[3]}));
}

/// What a kernel would take of pair (i, j) of a segment. Only a masked call is told the mask.
bool call_takes(const Call& call, int i, int j, bool visible) {
  if (call.kind == CallKind::kCausal) return j <= i && (call.window == 0 || i - j < call.window);
  if (call.kind == CallKind::kAnticausal) return j >= i;
  return call.kind == CallKind::kFull || visible;
}

void expect_legal_call(const Call& call, const StockKernels& kernels) {
  const bool masked = call.kind == CallKind::kMasked;
  EXPECT_TRUE(call.segments.size() == 1 || (kernels.variable_length && !masked));
  EXPECT_TRUE(kernels.windows || (call.window == 0 && call.kind != CallKind::kAnticausal));
  Segment all;
  for (const auto [rows, keys] : call.segments) {
    EXPECT_TRUE(rows > 0 && keys > 0);
    EXPECT_TRUE(masked ? rows * keys <= kernels.tile * kernels.tile
                       : call.kind == CallKind::kFull || rows == keys);
    all = {all.queries + rows, all.keys + keys};
  }
  EXPECT_TRUE(all.queries == call.queries.size() && all.keys == call.keys.size());
}

TEST(Calls, TakeEachPairOfTheDenseMaskOnce) {
  std::mt19937 random(13);
  const auto below = [&](int end) { return static_cast<int>(random() % end); };
  for (int trial = 0; trial < 1500 && !HasFailure(); ++trial) {
    SCOPED_TRACE(trial);
    const int seq = 1 + below(90);
    Mask mask = below(3) == 0 ? Mask::full() : Mask::causal();
    if (below(2) == 0) mask = mask.with_window(1 + below(seq));
    std::vector<std::int64_t> lengths;
    const int longest = below(2) == 0 ? 0 : 1 + below(seq);
    for (int left = seq; longest > 0 && left > 0; left -= static_cast<int>(lengths.back())) {
      lengths.push_back(std::min(left, 1 + below(longest)));
    }
    mask = mask.with_documents(lengths);
    const TokenSet queries = random_block_side(random, seq);
    const TokenSet keys = below(3) == 0 ? queries : random_block_side(random, seq);
    const StockKernels kernels{below(2) == 0, below(2) == 0, 1 + below(24)};

    std::vector<int> dense;
    for (const int query : queries.positions()) {
      for (const int key : keys.positions()) dense.push_back(mask.visible(query, key) ? 1 : 0);
    }
    std::vector<int> taken(dense.size());
    for (const Call& call : cut_into_calls(mask, queries, keys, kernels)) {
      expect_legal_call(call, kernels);
      const std::vector<std::int32_t> rows = queries.rows_of(call.queries);
      const std::vector<std::int32_t> columns = keys.rows_of(call.keys);
      Segment first;
      for (const Segment& segment : call.segments) {
        for (int i = 0; i < segment.queries; ++i) {
          int seen = 0;
          for (int j = 0; j < segment.keys; ++j) {
            const std::int64_t pair =
                rows.at(first.queries + i) * keys.size() + columns.at(first.keys + j);
            const int takes = call_takes(call, i, j, dense.at(pair) == 1) ? 1 : 0;
            taken.at(pair) += takes;
            seen += takes;
          }
          EXPECT_GT(seen, 0);
        }
        first = {first.queries + segment.queries, first.keys + segment.keys};
      }
    }
    EXPECT_EQ(taken, dense);
  }
}

struct CallCensus {
  std::int64_t most_calls = 0;  ///< of one block
  std::int64_t masked_scores = 0;
};

CallCensus call_census(const char* spec, const Workload& workload, const StockKernels& kernels) {
  const Schedule schedule = make_schedule(spec, workload);
  CallCensus census;
  for (int rank = 0; rank < workload.ranks; ++rank) {
    for_each_operation(schedule.program(rank), Pass::kForward, [&](const Operation& operation) {
      const auto* attend = std::get_if<Attend>(&operation.action);
      if (attend == nullptr) return;
      const TokenSet& queries = attend->q.tokens;
      const auto calls = cut_into_calls(workload.mask, queries, attend->k.tokens, kernels);
      census.most_calls = std::max<std::int64_t>(census.most_calls, std::ssize(calls));
      for (const Call& call : calls) {
        if (call.kind != CallKind::kMasked) continue;
        census.masked_scores += call.queries.size() * call.keys.size();
      }
    });
  }
  return census;
}

TEST(Calls, AreOneForEachStepOfARing) {
  for (const char* spec : {"ring", "ring-zigzag", "ring-striped"}) {
    const CallCensus census = call_census(spec, {.seq = 1 << 24, .ranks = 8}, kPlainKernels);
    EXPECT_EQ(census.most_calls, 1) << spec;
    EXPECT_EQ(census.masked_scores, 0) << spec;
  }
}

TEST(Calls, AreOneForAWindowOverAWholeSequence) {
  const Workload workload{.seq = 1 << 20, .mask = Mask::causal().with_window(4096)};
  EXPECT_EQ(call_census("ring", workload, kVarlenKernels).most_calls, 1);
}

TEST(Calls, MaskNoBlockOfACausalGrid) {
  for (const char* spec :
       {"attn2d-no:grid=2x6", "attn2d-o:grid=4x3", "attn2d-o:grid=12x1",
        "attn2d-plus:ulysses=1:grid=4x3", "attn2d-plus:ulysses=1:grid=2x6:place=2x2",
        "attn2d-plus:ulysses=1:grid=4x3:layout=zigzag"}) {
    for (const std::int64_t seq : {97, 5003, 1 << 18}) {
      for (const StockKernels& kernels : {kPlainKernels, kVarlenKernels}) {
        if (seq < 12 * kernels.tile && !kernels.variable_length) continue;  // see the next test
        const CallCensus census = call_census(spec, {.seq = seq, .ranks = 12}, kernels);
        EXPECT_EQ(census.masked_scores, 0) << spec << " " << seq;
        EXPECT_LE(census.most_calls, 24) << spec << " " << seq;
      }
    }
  }
}

TEST(Calls, AreOneForASmallBlockOnPlainKernels) {
  const char* spec = "attn2d-plus:ulysses=1:grid=4x3";
  EXPECT_EQ(call_census(spec, {.seq = 600, .ranks = 12}, kPlainKernels).most_calls, 1);
}

TEST(Calls, AreFewForAThousandDocuments) {
  std::mt19937 random(1);
  std::vector<std::int64_t> lengths(1000);
  Workload workload{.seq = 0, .ranks = 4};
  for (std::int64_t& length : lengths) {
    length = 1 + static_cast<std::int64_t>(random() % 64);
    workload.seq += length;
  }
  workload.mask = Mask::causal().with_documents(lengths);
  for (const char* spec : {"ring", "ring-zigzag", "allgather"}) {
    EXPECT_LE(call_census(spec, workload, kVarlenKernels).most_calls, 8) << spec;
    EXPECT_LE(call_census(spec, workload, kPlainKernels).most_calls, 100) << spec;
  }
}

}  // namespace
}  // namespace attn2d
