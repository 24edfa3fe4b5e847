#include "attn2d/runtime/run/memory_check.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <set>
#include <tuple>

#include "attn2d/runtime/execute/tasks.hpp"
#include "attn2d/support/machine.hpp"
#include "attn2d/support/units.hpp"

namespace attn2d {
namespace {

/// In the plan, in its task, and once more while it is queued.
constexpr std::int64_t kHostBytesPerStep =
    sizeof(lowered::Step) + sizeof(Task) + 2 * sizeof(Kernel);

void require_room(const Schedule& schedule, bool on_host, double needed_bytes,
                  std::int64_t available_bytes) {
  if (needed_bytes <= static_cast<double>(available_bytes)) return;
  throw Infeasible(
      fmt::format("{} needs at least {} of memory on {}, where {} is free; lower --seq, --batch or "
                  "--heads, or use more machines",
                  schedule.spec, format_bytes(needed_bytes), on_host ? "one machine" : "a GPU",
                  format_bytes(static_cast<double>(available_bytes))));
}

template <typename Visit>
void for_each_attention_call(const lowered::RankPlan& plan, const Visit& visit) {
  for (const lowered::Step& step : plan.steps) {
    if (const auto* call = std::get_if<lowered::AttentionCall>(&step.work)) visit(*call);
  }
}

/// About what a plan that is only priced would take with its row tables.
double host_bytes_of(const lowered::RankPlan& outline) {
  std::int64_t bytes = std::ssize(outline.steps) * kHostBytesPerStep;
  std::set<std::tuple<Pass, std::int64_t, std::int64_t>> blocks;
  for_each_attention_call(outline, [&](const lowered::AttentionCall& attention) {
    const Call& call = attention.call;
    if (call.dense || call.queries.empty() || call.keys.empty() ||
        !blocks.emplace(attention.pass, call.queries.at(0), call.keys.at(0)).second) {
      return;
    }
    const TokenSet& rows = attention.pass == Pass::kForward ? call.queries : call.keys;
    bytes += rows.size() * std::int64_t{sizeof(RowRange)};
  });
  return static_cast<double>(bytes);
}

}  // namespace

void require_room_to_lower(const Worker& worker, const Schedule& schedule, int rank,
                           lowered::Target target) {
  const Workload& workload = schedule.workload;
  const Device& device = *worker.backend.device;
  const auto rows = static_cast<double>(workload.seq * workload.heads +
                                        workload.total_tokens() * workload.kv_heads);
  const double share_bytes = rows * (workload.head_dim + workload.v_head_dim) *
                             element_bytes(workload.type) * workload.batch *
                             (workload.training ? 2 : 1) / workload.ranks;
  require_room(schedule, device.uses_host_memory(), share_bytes * worker.ranks_sharing_memory(),
               device.available_bytes());

  // With many ranks and small heads, steps and row tables outweigh the tensors. Under a causal mask
  // they grow with the rank, so the node's first and last stand for all.
  const int local_ranks = worker.layout.local_ranks;
  double plan_bytes = 0;
  target.only_priced = true;
  for (const int sample : {rank, std::min(rank + local_ranks, workload.ranks) - 1}) {
    plan_bytes += host_bytes_of(lowered::lower(schedule.program(sample), workload, target)) / 2;
  }
  require_room(schedule, true, plan_bytes * local_ranks, available_memory_bytes());
}

void require_room_to_run(Worker& worker, const Schedule& schedule, const lowered::RankPlan& plan,
                         std::int64_t arena_bytes, std::int64_t other_host_bytes) {
  const Device& device = *worker.backend.device;
  std::int64_t workspace_bytes = 0;
  for_each_attention_call(plan, [&](const lowered::AttentionCall& call) {
    const int group_size = schedule.workload.group_size();
    const auto shape_of = [&](const lowered::View& view, int first_head) {
      return placed_view(plan, view, nullptr, first_head);
    };
    const AttentionInputs shapes{shape_of(call.q, call.first_head),
                                 shape_of(call.k, call.first_head / group_size),
                                 shape_of(call.v, call.first_head / group_size), group_size};
    workspace_bytes = std::max(workspace_bytes, device.workspace_bytes(shapes, call.pass));
  });
  const auto device_bytes = static_cast<double>(arena_bytes + workspace_bytes +
                                                plan.tables.size() * sizeof(std::int32_t) +
                                                plan.operands.size() * sizeof(lowered::Operand));
  // The host keeps the results, and at most a copy of each input.
  other_host_bytes += std::ssize(plan.steps) * kHostBytesPerStep;
  for (const auto* ends : {&plan.inputs, &plan.outputs}) {
    for (const lowered::End& end : *ends) other_host_bytes += end.buffer.bytes();
  }
  const double host_bytes =
      static_cast<double>(other_host_bytes) + (device.uses_host_memory() ? device_bytes : 0);

  const std::vector<double> by_rank = all_gather_values<double>(worker.world, {host_bytes});
  const std::vector<int>& node_of_rank = worker.layout.node_of_rank;
  double node_bytes = 0;
  for (std::size_t rank = 0; rank < by_rank.size(); ++rank) {
    if (node_of_rank[rank] == node_of_rank[worker.world.rank()]) node_bytes += by_rank[rank];
  }
  agree(worker.world, [&] {
    if (!device.uses_host_memory()) {
      require_room(schedule, false, device_bytes * worker.ranks_sharing_memory(),
                   device.available_bytes());
    }
    if (worker.layout.local_rank == 0) {
      require_room(schedule, true, node_bytes, available_memory_bytes());
    }
  });
}

}  // namespace attn2d
