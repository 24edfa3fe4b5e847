#include "attn2d/runtime/run/run.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <thread>

#include "attn2d/runtime/execute/executor.hpp"
#include "attn2d/runtime/transport/thread_world.hpp"
#include "attn2d/support/machine.hpp"
#include "attn2d/support/units.hpp"

namespace attn2d {
namespace {

int cores_per_rank(int local_ranks) {
  // A launcher may have bound this rank to its share already.
  const int share = static_cast<int>(std::thread::hardware_concurrency()) / local_ranks;
  return std::max(1, std::min(available_cores(), share));
}

void require_room(const Schedule& schedule, const char* where, double needed_bytes,
                  std::int64_t available_bytes) {
  if (needed_bytes <= static_cast<double>(available_bytes)) return;
  throw Infeasible(
      fmt::format("{} needs at least {} of memory on {}, where {} is free; lower --seq, --batch or "
                  "--heads, or use more "
                  "machines",
                  schedule.spec, format_bytes(needed_bytes), where,
                  format_bytes(static_cast<double>(available_bytes))));
}

/// Needs no program, so it refuses an absurd size at once.
void require_room_for_tensors(const Worker& worker, const Schedule& schedule) {
  const Workload& workload = schedule.workload;
  const auto rows = static_cast<double>(workload.seq * workload.heads +
                                        workload.total_tokens() * workload.kv_heads);
  const double share_bytes = rows * (workload.head_dim + workload.v_head_dim) *
                             element_bytes(workload.type) * workload.batch *
                             (workload.training ? 2 : 1) / workload.ranks;
  require_room(schedule, worker.backend.device->uses_host_memory() ? "one machine" : "a GPU",
               share_bytes * worker.ranks_sharing_memory(),
               worker.backend.device->available_bytes());
}

void require_memory(Worker& worker, const Schedule& schedule, const Program& program,
                    const MemoryPlan& memory, const RunSettings& settings) {
  const Device& device = *worker.backend.device;
  const auto device_bytes = static_cast<double>(memory.arena_bytes + memory.other_device_bytes);
  std::int64_t other_bytes = memory.host_bytes + total_bytes(program.outputs);
  if (settings.check) other_bytes += check_host_bytes(schedule.workload, program.rank);
  const double host_bytes =
      static_cast<double>(other_bytes) + (device.uses_host_memory() ? device_bytes : 0);

  const std::vector<double> by_rank = all_gather_values<double>(worker.world, {host_bytes});
  const std::vector<int>& node_of_rank = worker.layout.node_of_rank;
  double node_bytes = 0;
  for (std::size_t rank = 0; rank < by_rank.size(); ++rank) {
    if (node_of_rank[rank] == node_of_rank[program.rank]) node_bytes += by_rank[rank];
  }
  agree(worker.world, [&] {
    if (!device.uses_host_memory()) {
      require_room(schedule, "a GPU", device_bytes * worker.ranks_sharing_memory(),
                   device.available_bytes());
    }
    if (worker.layout.local_rank == 0) {
      require_room(schedule, "one machine", node_bytes, available_memory_bytes());
    }
  });
}

/// Forward, and then backward; an empty report for a pass that the workload does not have.
std::array<PassReport, 2> run_passes(Executor& executor, const Workload& workload, bool traced) {
  return {executor.run(Pass::kForward, traced),
          workload.training ? executor.run(Pass::kBackward, traced) : PassReport{}};
}

RunResult time_iterations(World& world, Executor& executor, const Workload& workload,
                          const RunSettings& settings) {
  std::vector<double> forward_s;
  std::vector<double> backward_s;
  std::int64_t sent_bytes = 0;
  for (int i = -settings.warmup; i < settings.iterations; ++i) {
    const auto [forward, backward] = run_passes(executor, workload, false);
    if (settings.after_iteration) settings.after_iteration();
    if (i < 0) continue;
    forward_s.push_back(forward.time_s);
    backward_s.push_back(backward.time_s);
    sent_bytes = forward.sent_bytes + backward.sent_bytes;
  }
  // Otherwise the reports of ranks that end early would share links with the last transfers.
  barrier(world);
  forward_s = largest_over_ranks(world, forward_s);
  backward_s = largest_over_ranks(world, backward_s);

  RunResult result{.forward_s = median(forward_s), .backward_s = median(backward_s)};
  std::vector<double> both_s(settings.iterations);
  std::transform(forward_s.begin(), forward_s.end(), backward_s.begin(), both_s.begin(),
                 std::plus());
  result.fastest_s = *std::min_element(both_s.begin(), both_s.end());
  result.slowest_s = *std::max_element(both_s.begin(), both_s.end());
  result.sent_bytes = all_gather_values<std::int64_t>(world, {sent_bytes});
  result.sent_bytes_per_rank =
      *std::max_element(result.sent_bytes.begin(), result.sent_bytes.end());
  return result;
}

/// A TraceEvent as it travels, followed by its label.
struct PackedEvent {
  Stream stream;
  Pass pass;
  double start_s, end_s;
  std::int64_t sent_bytes;
  std::size_t label_bytes;
};

std::vector<TraceEvent> trace_iteration(World& world, Executor& executor,
                                        const Workload& workload) {
  const std::array<PassReport, 2> passes = run_passes(executor, workload, true);
  barrier(world);
  const double forward_s = largest_over_ranks(world, {passes[0].time_s})[0];
  std::string message;
  for (const PassReport& pass : passes) {
    for (const TraceEvent& step : pass.steps) {
      const double offset_s = step.pass == Pass::kForward ? 0 : forward_s;
      const PackedEvent packed{step.stream,           step.pass,       step.start_s + offset_s,
                               step.end_s + offset_s, step.sent_bytes, step.label.size()};
      append_values<PackedEvent>(message, {&packed, 1});
      message += step.label;
    }
  }

  std::vector<TraceEvent> events;
  int rank = 0;
  for (std::string_view rest : gather(world, message)) {
    while (!rest.empty()) {
      const PackedEvent packed = take_values<PackedEvent>(rest, 1)[0];
      events.push_back({rank, packed.stream, packed.pass,
                        std::string(rest.substr(0, packed.label_bytes)), packed.start_s,
                        packed.end_s, packed.sent_bytes});
      rest.remove_prefix(packed.label_bytes);
    }
    ++rank;
  }
  return events;
}

}  // namespace

Worker::Worker(World& world, const BackendKind& kind, std::optional<int> threads)
    : world(world),
      kind(kind),
      layout(find_node_layout(world)),
      backend(kind.create(world, {layout, threads.value_or(cores_per_rank(layout.local_ranks))})) {}

int Worker::ranks_sharing_memory() const {
  return backend.device->uses_host_memory() || backend.shares_one_gpu ? layout.local_ranks : 1;
}

RunResult run_schedule(Worker& worker, const Schedule& schedule, const RunSettings& settings) {
  World& world = worker.world;
  Device& device = *worker.backend.device;
  const Workload& workload = schedule.workload;
  Program program;
  MemoryPlan memory;
  agree(world, [&] {
    device.accept(workload);
    if (worker.layout.local_rank == 0) require_room_for_tensors(worker, schedule);
  });
  agree(world, [&] {
    program = schedule.program(world.rank());
    memory = plan_memory(program, workload, device);
  });
  require_memory(worker, schedule, program, memory, settings);

  const double scale = settings.scale_for(workload);
  Executor executor(world, worker.backend, program, workload, memory, scale,
                    settings.poison_memory);
  const InputSource inputs = settings.inputs ? settings.inputs : seeded_inputs(settings.seed);
  agree(world, [&] {
    for (const Buffer& input : program.inputs) upload_input(device, executor.place(input), inputs);
  });
  RunResult result = time_iterations(world, executor, workload, settings);
  if (settings.trace) result.trace = trace_iteration(world, executor, workload);

  const RankOutputs outputs(device, executor.place(program.outputs), workload);
  result.non_finite = outputs.find_non_finite(world);
  if (settings.check) {
    result.worst = check_outputs(world, outputs, inputs, scale);
    result.max_error = result.worst.error;
    result.tolerance = result.worst.tolerance;
  }
  if (settings.take_outputs && result.non_finite.empty()) settings.take_outputs(world, outputs);
  return result;
}

RunResult run_in_process(const BackendKind& kind, const Schedule& schedule,
                         const RunSettings& settings) {
  RunResult result;
  run_on_threads(schedule.workload.ranks, settings.timeout_s, [&](World& world) {
    Worker worker(world, kind, 1);
    RunResult own = run_schedule(worker, schedule, settings);
    if (world.rank() == 0) result = std::move(own);
  });
  return result;
}

double median(std::vector<double> values) {
  std::sort(values.begin(), values.end());
  return (values[(values.size() - 1) / 2] + values[values.size() / 2]) / 2;
}

}  // namespace attn2d
