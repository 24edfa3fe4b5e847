#pragma once

#include <cstdint>

#include "attn2d/schedule/lower/rank_plan.hpp"

namespace attn2d {

/// What a program sends, computes and holds.
struct Counts {
  std::int64_t sent_bytes = 0;    ///< both passes
  double flops = 0;               ///< of visible pairs, indexers and expansions; both passes
  std::int64_t kernel_calls = 0;  ///< of attention kernels, both passes
  /// Of its rank plan, with inputs, results and staging.
  std::int64_t peak_bytes = 0;
  /// What the forward pass leaves for the backward pass.
  std::int64_t saved_bytes = 0;
  /// What spares a recomputed layer the forward pass: its results, and all it saves but its inputs.
  std::int64_t kept_bytes = 0;
};

/// Raises each count of `most` to that of `counts`.
void keep_largest(Counts& most, const Counts& counts);

Counts count_program(const Program& program, const Workload& workload,
                     const lowered::Target& target = {});

/// The largest of each count over the ranks. Past 400,000 operations, or `most_ranks`, it visits
/// only a scattered sample of the ranks, which starts with the first, the last and the second. Past
/// 16 ranks, calls and memory come from those that stand out, and from 3,000 steps of others.
///
/// With `trusts_four`, four of more than 8 ranks stand for all if the two inner ones are alike, and
/// the first and the last are no busier.
Counts count_busiest(const Schedule& schedule, std::int64_t most_ranks = kMaxRanks,
                     const lowered::Target& target = {}, bool trusts_four = false);

/// Calls and memory alone, of the first `ranks` of that sample.
Counts count_plans(const Schedule& schedule, int ranks, const lowered::Target& target);

/// Multiply-adds count twice; the backward pass includes recomputing the scores.
double attention_flops(const Workload& workload, Pass pass, double visible_pairs_of_all_heads);

/// The product that makes keys and values of these heads from one token's latent. The backward pass
/// does it again, and two more for the gradients.
int expanded_columns(const Workload& workload, int heads);
constexpr int expansion_products(Pass pass) { return pass == Pass::kForward ? 1 : 3; }

/// Pairs of a query and a key or entry, in one sequence of a sparse workload.
struct SparsePairs {
  double scored = 0;    ///< by the indexer, in the forward pass alone
  double selected = 0;  ///< each query's own choice
  double shared = 0;    ///< attended to as well, and the same for neighbouring queries

  double attended() const { return selected + shared; }
};
SparsePairs sparse_pairs(const Workload& workload, const TokenSet& queries, const TokenSet& keys);
double index_flops(const Workload& workload, Pass pass, const SparsePairs& pairs);

}  // namespace attn2d
