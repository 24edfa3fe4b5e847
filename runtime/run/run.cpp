#include "attn2d/runtime/run/run.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <thread>
#include <tuple>

#include "attn2d/runtime/execute/executor.hpp"
#include "attn2d/runtime/run/memory_check.hpp"
#include "attn2d/support/machine.hpp"

namespace attn2d {
namespace {

int cores_per_rank(int local_ranks) {
  // A launcher may have bound this rank to its share already.
  const int share = static_cast<int>(std::thread::hardware_concurrency()) / local_ranks;
  return std::max(1, std::min(available_cores(), share));
}

void announce_groups(Worker& worker, std::vector<StreamGroup> groups) {
  const auto sort_without_repeats = [&groups] {
    // Groups of one shape, such as the rows of a grid, end up together.
    std::ranges::sort(groups, {}, [](const StreamGroup& where) {
      return std::tuple(where.stream, where.group.size, where.group.stride, where.group.first);
    });
    groups.erase(std::unique(groups.begin(), groups.end()), groups.end());
  };
  sort_without_repeats();
  groups = all_gather_values(worker.world, groups);
  sort_without_repeats();
  worker.backend.transport->announce(groups);
}

/// Forward, and then backward; an empty report for a pass that the workload does not have.
std::array<PassReport, 2> run_passes(Worker& worker, Executor& executor, const Workload& workload,
                                     RankOutputs* outputs, bool traced = false) {
  std::array<PassReport, 2> reports;
  for (const Pass pass : {Pass::kForward, Pass::kBackward}) {
    if (pass == Pass::kBackward && !workload.training) break;
    executor.restore_inputs(pass);
    // Ranks leave a long wait at different times, so a second, short one follows on the device.
    barrier(worker.world);
    reports[static_cast<int>(pass)] = executor.run(pass, *worker.backend.transport, traced);
    if (outputs == nullptr) continue;
    // Fetching would take cores and memory bandwidth from the ranks that are still timed.
    barrier(worker.world);
    outputs->fetch(*worker.backend.device, executor.outputs_after(pass));
  }
  return reports;
}

/// The last iteration's results go to `outputs`, if given.
RunResult time_iterations(Worker& worker, Executor& executor, const Workload& workload,
                          const RunSettings& settings, RankOutputs* outputs) {
  World& world = worker.world;
  std::vector<double> forward_s;
  std::vector<double> backward_s;
  std::int64_t sent_bytes = 0;
  std::int64_t kernel_calls = 0;
  for (int i = -settings.warmup; i < settings.iterations; ++i) {
    const auto [forward, backward] =
        run_passes(worker, executor, workload, i + 1 == settings.iterations ? outputs : nullptr);
    if (settings.after_iteration) settings.after_iteration();
    if (i < 0) continue;
    forward_s.push_back(forward.time_s);
    backward_s.push_back(backward.time_s);
    sent_bytes = forward.sent_bytes + backward.sent_bytes;
    kernel_calls = forward.kernel_calls + backward.kernel_calls;
  }
  // Otherwise the reports of ranks that end early would share links with the last transfers.
  barrier(world);
  forward_s = largest_over_ranks(world, forward_s);
  backward_s = largest_over_ranks(world, backward_s);

  RunResult result{.forward_s = median(forward_s), .backward_s = median(backward_s)};
  std::vector<double> both_s(settings.iterations);
  std::transform(forward_s.begin(), forward_s.end(), backward_s.begin(), both_s.begin(),
                 std::plus());
  result.fastest_s = std::ranges::min(both_s);
  result.slowest_s = std::ranges::max(both_s);
  result.sent_bytes = all_gather_values<std::int64_t>(world, {sent_bytes});
  result.sent_bytes_per_rank = std::ranges::max(result.sent_bytes);
  const auto most = [&](std::int64_t own) {
    return std::ranges::max(all_gather_values<std::int64_t>(world, {own}));
  };
  result.kernel_calls_per_rank = most(kernel_calls);
  result.attention_memory_bytes = most(executor.memory_bytes());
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

std::vector<TraceEvent> trace_iteration(Worker& worker, Executor& executor,
                                        const Workload& workload) {
  World& world = worker.world;
  const std::array<PassReport, 2> passes = run_passes(worker, executor, workload, nullptr, true);
  barrier(world);
  const double forward_s = largest_over_ranks(world, {passes[0].time_s})[0];
  std::string message;
  for (const PassReport& pass : passes) {
    for (const TraceEvent& step : pass.trace) {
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

void Worker::choose_kernels(const Workload& workload, std::optional<bool> wants_cudnn) {
  if (!wants_cudnn.value_or(!backend.device->uses_host_memory())) return;
  for (const std::string& obstacle :
       all_gather(world, backend.device->obstacle_to_cudnn(workload))) {
    if (obstacle.empty()) continue;
    if (wants_cudnn) throw InputError("--kernels cudnn cannot run: " + obstacle);
    why_not_cudnn = obstacle;
    return;
  }
  uses_cudnn = true;
  backend.versions.emplace_back("cudnn", backend.device->cudnn_release());
}

RunResult run_schedule(Worker& worker, const Schedule& schedule, const RunSettings& settings) {
  World& world = worker.world;
  Device& device = *worker.backend.device;
  const Workload& workload = schedule.workload;
  const int rank = settings.lone_rank.value_or(world.rank());
  const lowered::Target target{.stock = worker.stock_kernels(),
                               .has_collectives = worker.backend.transport->has_collectives()};
  agree(world, [&] {
    device.accept(workload, worker.uses_cudnn);
    if (worker.layout.local_rank == 0) require_room_to_lower(worker, schedule, rank, target);
  });
  Program program;
  lowered::RankPlan plan;
  lowered::Arena arena;
  agree(world, [&] {
    program = schedule.program(rank);
    plan = lowered::lower(program, workload, target);
    arena = lowered::place_in_arena(plan);
  });
  require_room_to_run(worker, schedule, plan, arena.bytes,
                      settings.check ? check_host_bytes(workload, rank) : 0);

  const double scale = settings.scale_for(workload);
  const InputSource inputs = settings.inputs ? settings.inputs : seeded_inputs(settings.seed);
  std::unique_ptr<Executor> executor;
  agree(world, [&] {
    executor = std::make_unique<Executor>(
        device, program, workload, std::move(plan), arena,
        ExecutorSettings{scale, settings.poison_memory, settings.lone_rank.has_value()});
    executor->load_inputs(inputs);
  });
  announce_groups(worker, executor->groups());
  RankOutputs outputs(workload);
  RunResult result = time_iterations(worker, *executor, workload, settings,
                                     settings.lone_rank ? nullptr : &outputs);
  if (settings.trace) result.trace = trace_iteration(worker, *executor, workload);
  for (TraceEvent& event : result.trace) event.rank = settings.lone_rank.value_or(event.rank);

  result.non_finite = outputs.find_non_finite(world);
  if (settings.check) result.worst = check_outputs(world, outputs, inputs, scale);
  if (settings.take_outputs && result.non_finite.empty()) settings.take_outputs(world, outputs);
  return result;
}

double median(std::vector<double> values) {
  std::sort(values.begin(), values.end());
  return (values[(values.size() - 1) / 2] + values[values.size() / 2]) / 2;
}

}  // namespace attn2d
