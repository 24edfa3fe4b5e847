#include "attn2d/schedule/counters.hpp"

#include <algorithm>
#include <functional>
#include <limits>
#include <numeric>
#include <set>

#include "attn2d/schedule/lower/token_pairs.hpp"
#include "attn2d/schedule/program/traffic.hpp"

namespace attn2d {
namespace {

/// A fraction of a second of counting. An all-to-all weighs as much as its group has members.
constexpr std::int64_t kCountedOperations = 400'000;
constexpr std::int64_t kFewestSampledRanks = 4;

/// A few milliseconds of lowering.
constexpr std::int64_t kLoweredSteps = 3000;
constexpr std::int64_t kMostRanksLoweredWhole = 16;
constexpr std::int64_t kMostRanksNeverTrusted = 8;

/// Visible pairs are slow to count under documents, and head chunks and ranks repeat blocks.
using KnownPairs = lowered::TokenPairs<std::int64_t>;

/// What needs no rank plan.
struct RankSurvey {
  int rank = 0;
  Counts counts;
  std::int64_t effort = 1;
  std::int64_t blocks = 0;
  std::int64_t slot_bytes = 0;  ///< if all lived at once

  /// In any count, by more than a ragged shard does.
  bool exceeds(const RankSurvey& other) const {
    constexpr double kRagged = 1.001;
    return blocks > other.blocks || slot_bytes > kRagged * other.slot_bytes ||
           counts.flops > kRagged * other.counts.flops ||
           counts.sent_bytes > kRagged * other.counts.sent_bytes;
  }
};

/// Of one sequence.
double block_flops(const Workload& workload, Pass pass, const Buffer& q, const Buffer& k,
                   double visible_pairs) {
  if (workload.sparsity) {
    const SparsePairs pairs = sparse_pairs(workload, q.tokens, k.tokens);
    return index_flops(workload, pass, pairs) +
           attention_flops(workload, pass, pairs.attended() * q.heads.size());
  }
  const double flops = attention_flops(workload, pass, visible_pairs * q.heads.size());
  if (!workload.latent || flops == 0) return flops;
  return flops + 2.0 * expansion_products(pass) * static_cast<double>(k.tokens.size()) *
                     workload.latent.rank * expanded_columns(workload, q.heads.size());
}

RankSurvey survey_rank(const Program& program, const Workload& workload, KnownPairs& known) {
  RankSurvey survey{program.rank};
  Counts& counts = survey.counts;
  std::int64_t& effort = survey.effort;
  std::vector<std::int64_t> slots(program.slot_count);
  const auto count_flops = [&](Pass pass, const Buffer& q, const Buffer& k) {
    const auto count = [&] { return count_visible_pairs(workload.mask, q.tokens, k.tokens); };
    const auto pairs = static_cast<double>(
        workload.mask.document_ends().empty() ? count() : known.get(q.tokens, k.tokens, count));
    counts.flops += q.batch * block_flops(workload, pass, q, k, pairs);
    ++survey.blocks;
    if (pairs * q.heads.size() > 0) ++counts.kernel_calls;  // at least
    effort += std::ssize(workload.mask.document_ends());
  };
  for (const Pass pass : {Pass::kForward, Pass::kBackward}) {
    for_each_operation(program, pass, [&](const Operation& operation) {
      counts.sent_bytes += sent_bytes(operation, program.rank, workload);
      effort += 1;
      for_each_buffer(operation, [&slots](const Buffer& buffer, Access) {
        slots.at(buffer.slot) = std::max(slots[buffer.slot], buffer.bytes());
      });
      if (const auto* forward = std::get_if<Attend>(&operation.action)) {
        count_flops(pass, forward->q, forward->k);
      } else if (const auto* backward = std::get_if<AttendBackward>(&operation.action)) {
        count_flops(pass, backward->q, backward->k);
      } else if (const auto* collective = std::get_if<Collective>(&operation.action)) {
        if (collective->kind == CollectiveKind::kAllToAll) effort += collective->group.size;
      }
    });
  }
  survey.slot_bytes = std::reduce(slots.begin(), slots.end());
  return survey;
}

/// A long loop's memory repeats, so its middle is left out. Slots rotate with a period of two.
Program with_short_loops(Program program) {
  constexpr int kKept = 256;  // at each end
  for (std::vector<Loop>* loops : {&program.forward, &program.backward}) {
    for (Loop& loop : *loops) {
      const int skipped = (loop.count - 2 * kKept) / 2 * 2;
      if (skipped <= 0) continue;
      loop = {loop.count - skipped, [body = loop.body, skipped](int index, Operations& out) {
                body(index < kKept ? index : index + skipped, out);
              }};
    }
  }
  return program;
}

/// Returns the number of its steps, as an executor would have them.
std::int64_t count_plan(const Program& program, const Workload& workload, lowered::Target target,
                        Counts& counts) {
  target.only_priced = true;
  const lowered::RankPlan plan = lower(program, workload, target);
  counts.kernel_calls = std::ranges::count_if(plan.steps, [](const lowered::Step& step) {
    return std::holds_alternative<lowered::AttentionCall>(step.work) ||
           std::holds_alternative<lowered::SparseCall>(step.work);
  });
  counts.peak_bytes = plan.peak_bytes() + plan.reserved_bytes;
  counts.saved_bytes = workload.training ? plan.reserved_bytes : 0;
  counts.kept_bytes = 0;
  for (int index = 0; index < std::ssize(plan.allocations); ++index) {
    const lowered::Allocation& allocation = plan.allocations[index];
    const auto is_among = [&](const std::vector<lowered::End>& ends) {
      return std::ranges::count(ends, index, &lowered::End::allocation) > 0;
    };
    if (allocation.born >= 2 * plan.forward_steps) continue;
    const bool is_saved = plan.is_saved(allocation);
    if (is_saved) counts.saved_bytes += allocation.bytes();
    if (is_saved ? !is_among(plan.inputs) : is_among(plan.outputs)) {
      counts.kept_bytes += allocation.bytes();
    }
  }
  return std::transform_reduce(plan.steps.begin(), plan.steps.end(), 0, std::plus(),
                               std::mem_fn(&lowered::Step::launches));
}

/// Every rank once: the first, the last and the second, and then the rest in steps of a prime,
/// since an even spread can hit only the diagonal of a grid.
int sampled_rank(int sample, int ranks) {
  constexpr std::int64_t kPrimePastMaxRanks = 40507;
  if (sample < 2) return sample * (ranks - 1);
  return static_cast<int>(1 + (sample - 2) * kPrimePastMaxRanks % (ranks - 2));
}

/// Lowers these ranks, and then others of the sample until it has made `steps`.
Counts count_some_plans(const Schedule& schedule, const std::set<int>& ranks, std::int64_t steps,
                        lowered::Target target) {
  lowered::KnownCuts cuts;
  target.known_cuts = &cuts;
  Counts most;
  const auto add = [&](int rank) {
    Counts counts;
    steps -=
        count_plan(with_short_loops(schedule.program(rank)), schedule.workload, target, counts);
    keep_largest(most, counts);
  };
  std::ranges::for_each(ranks, add);
  for (int sample = 0; steps > 0 && sample < schedule.workload.ranks; ++sample) {
    const int rank = sampled_rank(sample, schedule.workload.ranks);
    if (!ranks.contains(rank)) add(rank);
  }
  return most;
}

}  // namespace

void keep_largest(Counts& most, const Counts& counts) {
  most.flops = std::max(most.flops, counts.flops);
  for (std::int64_t Counts::*count :
       {&Counts::sent_bytes, &Counts::kernel_calls, &Counts::peak_bytes, &Counts::saved_bytes,
        &Counts::kept_bytes}) {
    most.*count = std::max(most.*count, counts.*count);
  }
}

Counts count_program(const Program& program, const Workload& workload,
                     const lowered::Target& target) {
  KnownPairs known;
  Counts counts = survey_rank(program, workload, known).counts;
  count_plan(program, workload, target, counts);
  return counts;
}

Counts count_plans(const Schedule& schedule, int ranks, const lowered::Target& target) {
  std::set<int> chosen;
  for (int sample = 0; sample < std::min(ranks, schedule.workload.ranks); ++sample) {
    chosen.insert(sampled_rank(sample, schedule.workload.ranks));
  }
  return count_some_plans(schedule, chosen, 0, target);
}

Counts count_busiest(const Schedule& schedule, std::int64_t most_ranks,
                     const lowered::Target& target, bool trusts_four) {
  const int ranks = schedule.workload.ranks;
  KnownPairs known;
  std::vector<RankSurvey> surveys;
  Counts most;
  for (std::int64_t wanted = 1; std::ssize(surveys) < wanted;) {
    const Program program = schedule.program(sampled_rank(std::ssize(surveys), ranks));
    keep_largest(most, surveys.emplace_back(survey_rank(program, schedule.workload, known)).counts);
    const RankSurvey& first = surveys.front();
    const std::int64_t affordable =
        std::max(kCountedOperations / first.effort, kFewestSampledRanks);
    wanted = std::min<std::int64_t>({ranks, most_ranks, affordable});
    if (trusts_four && ranks > kMostRanksNeverTrusted && surveys.size() == kFewestSampledRanks &&
        std::ranges::none_of(surveys, [&](const RankSurvey& any) {
          return any.exceeds(surveys[2]) || any.exceeds(surveys[3]);
        })) {
      keep_largest(most, count_some_plans(schedule, {1, ranks - 1}, 0, target));
      return most;
    }
  }

  const auto largest = [&](const auto& measure) {
    return std::ranges::max(surveys, {}, measure).rank;
  };
  std::set<int> outstanding = {
      0,
      ranks - 1,
      largest(&RankSurvey::blocks),
      largest(&RankSurvey::slot_bytes),
      largest([](const RankSurvey& survey) { return survey.counts.flops; }),
      largest([](const RankSurvey& survey) { return survey.counts.sent_bytes; })};
  if (surveys.front().blocks > kLoweredSteps) outstanding = {0, ranks - 1};  // each is costly
  const std::int64_t steps =
      ranks > kMostRanksLoweredWhole ? kLoweredSteps : std::numeric_limits<std::int64_t>::max();
  keep_largest(most, count_some_plans(schedule, outstanding, steps, target));
  return most;
}

double attention_flops(const Workload& workload, Pass pass, double visible_pairs_of_all_heads) {
  // Forward: QK and PV. Backward: QK again, dQ and dK; dP and dV.
  const int of_scores = dim_of(Tensor::kQ, workload);
  const int of_values = dim_of(Tensor::kO, workload);
  const int multiply_adds =
      pass == Pass::kForward ? of_scores + of_values : 3 * of_scores + 2 * of_values;
  return 2 * visible_pairs_of_all_heads * multiply_adds;
}

int expanded_columns(const Workload& workload, int heads) {
  return heads * (workload.head_dim - workload.latent.rotary + workload.v_head_dim);
}

SparsePairs sparse_pairs(const Workload& workload, const TokenSet& queries, const TokenSet& keys) {
  const Sparsity& sparsity = workload.sparsity;
  const Mask& mask = workload.mask;
  const auto within = [&](std::int64_t window) {
    if (mask.window() > 0) window = std::min(window, mask.window());
    return static_cast<double>(count_visible_pairs(mask.with_window(window), queries, keys));
  };
  const double entries = within(kMaxTokens) / sparsity.pool;
  const double local = sparsity.local > 0 ? within(sparsity.local) : 0;
  if (sparsity.top_k == 0) return {.shared = entries + local};
  // A causal query keeps as many as a window would leave it.
  const double selected =
      std::min(within(std::int64_t{sparsity.top_k} * sparsity.pool) / sparsity.pool,
               static_cast<double>(queries.size()) * sparsity.top_k);
  return {sparsity.index_dim > 0 ? entries : 0, selected, local};
}

double index_flops(const Workload& workload, Pass pass, const SparsePairs& pairs) {
  if (pass == Pass::kBackward) return 0;
  return 2 * pairs.scored * workload.sparsity.index_heads * workload.sparsity.index_dim;
}

}  // namespace attn2d
