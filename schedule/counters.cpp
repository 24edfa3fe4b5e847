#include "attn2d/schedule/counters.hpp"

#include <algorithm>

#include "attn2d/schedule/program/traffic.hpp"

namespace attn2d {
namespace {

/// A fraction of a second of counting. An all-to-all weighs as much as its group has members.
constexpr std::int64_t kCountedOperations = 400'000;
constexpr std::int64_t kFewestSampledRanks = 4;

/// Lowering an operation takes about so many times as long as counting it.
constexpr std::int64_t kLoweringEffort = 8;

/// What needs no rank plan. Returns the effort that it took.
std::int64_t count_operations(const Program& program, const Workload& workload, Counts& counts) {
  std::int64_t effort = 0;
  const auto count_flops = [&](Pass pass, const Buffer& q, const Buffer& k) {
    const auto pairs = static_cast<double>(count_visible_pairs(workload.mask, q.tokens, k.tokens));
    counts.flops += attention_flops(workload, pass, pairs * q.batch * q.heads.size());
    effort += std::ssize(workload.mask.document_ends());
  };
  for (const Pass pass : {Pass::kForward, Pass::kBackward}) {
    counts.forward_sent_bytes = counts.sent_bytes;
    for_each_operation(program, pass, [&](const Operation& operation) {
      counts.sent_bytes += sent_bytes(operation, program.rank, workload);
      effort += 1;
      if (const auto* forward = std::get_if<Attend>(&operation.action)) {
        count_flops(pass, forward->q, forward->k);
      } else if (const auto* backward = std::get_if<AttendBackward>(&operation.action)) {
        count_flops(pass, backward->q, backward->k);
      } else if (const auto* collective = std::get_if<Collective>(&operation.action)) {
        if (collective->kind == CollectiveKind::kAllToAll) effort += collective->group.size;
      }
    });
  }
  return effort;
}

void count_plan(const Program& program, const Workload& workload, lowered::Target target,
                Counts& counts) {
  target.only_priced = true;
  const lowered::RankPlan plan = lower(program, workload, target);
  counts.kernel_calls = std::ranges::count_if(plan.steps, [](const lowered::Step& step) {
    return std::holds_alternative<lowered::AttentionCall>(step.work);
  });
  counts.peak_bytes = plan.peak_bytes() + program.reserved_bytes;
  counts.saved_bytes = workload.training ? program.reserved_bytes : 0;
  for (const lowered::Allocation& allocation : plan.allocations) {
    if (plan.is_saved(allocation)) counts.saved_bytes += allocation.bytes();
  }
}

/// Every rank once: the first, the last and the second, and then the rest in steps of a prime,
/// since an even spread can hit only the diagonal of a grid.
std::int64_t sampled_rank(std::int64_t sample, std::int64_t ranks) {
  constexpr std::int64_t kPrimePastMaxRanks = 40507;
  if (sample < 2) return sample * (ranks - 1);
  return 1 + (sample - 2) * kPrimePastMaxRanks % (ranks - 2);
}

}  // namespace

Counts count_program(const Program& program, const Workload& workload,
                     const lowered::Target& target) {
  Counts counts;
  count_operations(program, workload, counts);
  count_plan(program, workload, target, counts);
  return counts;
}

Counts count_busiest(const Schedule& schedule, std::int64_t most_ranks,
                     const lowered::Target& target) {
  const std::int64_t ranks = schedule.workload.ranks;
  Counts most;
  std::int64_t visited = 1;
  std::int64_t lowered = 1;
  for (std::int64_t sample = 0; sample < visited; ++sample) {
    const Program program = schedule.program(static_cast<int>(sampled_rank(sample, ranks)));
    Counts counts;
    const std::int64_t effort = count_operations(program, schedule.workload, counts) + 1;
    if (sample < lowered) count_plan(program, schedule.workload, target, counts);
    if (sample == 0) {
      const std::int64_t affordable = kCountedOperations / effort;
      visited = std::min({ranks, most_ranks, std::max(affordable, kFewestSampledRanks)});
      lowered = std::max<std::int64_t>(affordable / kLoweringEffort, 2);
    }
    most.flops = std::max(most.flops, counts.flops);
    for (std::int64_t Counts::*count :
         {&Counts::forward_sent_bytes, &Counts::sent_bytes, &Counts::kernel_calls,
          &Counts::peak_bytes, &Counts::saved_bytes}) {
      most.*count = std::max(most.*count, counts.*count);
    }
  }
  return most;
}

double attention_flops(const Workload& workload, Pass pass, double visible_pairs_of_all_heads) {
  // Forward: QK and PV. Backward: QK again, dQ and dK; dP and dV.
  const int multiply_adds = pass == Pass::kForward
                                ? workload.head_dim + workload.v_head_dim
                                : 3 * workload.head_dim + 2 * workload.v_head_dim;
  return 2 * visible_pairs_of_all_heads * multiply_adds;
}

}  // namespace attn2d
