#include "attn2d/runtime/probe/probe.hpp"

#include <algorithm>

#include "attn2d/cli/console.hpp"
#include "attn2d/schedule/measure/probe_series.hpp"

namespace attn2d {
namespace {

double time_gemms(Worker& worker, DataType type, int side, int repeats, int iterations) {
  Device& device = *worker.backend.device;
  const Buffer matrix{
      .type = type, .tokens = TokenSet::range({0, side}), .heads = {0, 1}, .dim = side};
  const std::array memory = {device.allocate(matrix.bytes()), device.allocate(matrix.bytes()),
                             device.allocate(matrix.bytes())};
  for (int i = 0; i < 2; ++i) upload_input(device, {matrix, memory[i].get()}, seeded_inputs(i));
  const GemmArguments gemm{
      memory[0].get(), memory[1].get(), memory[2].get(), type, side, side, side};
  device.prepare(Stream::kCompute, gemm);
  device.reserve_events(2);

  std::vector<double> times_s;
  for (int iteration = -1; iteration < iterations; ++iteration) {
    barrier(worker.world);
    device.record(Stream::kCompute, 0);
    for (int i = 0; i < repeats; ++i) device.launch(Stream::kCompute, gemm);
    device.record(Stream::kCompute, 1);
    worker.backend.transport->finish();
    const bool is_warmup = iteration < 0;
    if (!is_warmup) times_s.push_back(device.seconds_between(0, 1));
  }
  return median(largest_over_ranks(worker.world, times_s));
}

}  // namespace

std::vector<Json> run_probe(Worker& worker, const ProbeSettings& settings) {
  ProbeJob job{
      .shape = settings.shape, .stock = worker.stock_kernels(), .longest_s = settings.longest_s};
  job.shape.ranks_per_node = worker.layout.ranks_per_node;
  if (worker.layout.nodes * job.shape.ranks_per_node != worker.world.size()) {
    throw InputError(
        "the probe needs as many ranks on every node, with neighbouring numbers; start it with "
        "mpirun --map-by ppr:N:node or srun --ntasks-per-node N");
  }
  job.free_bytes = std::ranges::min(all_gather_values<std::int64_t>(
      worker.world, {worker.backend.device->available_bytes() / worker.ranks_sharing_memory()}));

  const auto time = [&](const Schedule& schedule, bool traced) {
    return run_schedule(worker, schedule,
                        {.iterations = settings.iterations, .warmup = 1, .trace = traced});
  };
  std::optional<Progress> progress;
  ProbeExecutor executor;
  executor.pass_seconds = [&](const Schedule& schedule) {
    const RunResult result = time(schedule, false);
    return std::pair(result.forward_s, result.backward_s);
  };
  executor.stream_seconds = [&](const Schedule& schedule, int stream) {
    double end_s = 0;
    for (const TraceEvent& event : time(schedule, true).trace) {
      if (static_cast<int>(event.stream) == stream) end_s = std::max(end_s, event.end_s);
    }
    return end_s;
  };
  executor.gemm_seconds = [&](int side, int repeats) {
    return time_gemms(worker, job.shape.type, side, repeats, settings.iterations);
  };
  executor.on_progress = [&](const std::vector<Json>& rows, int done, int series) {
    if (settings.on_progress) settings.on_progress(rows);
    if (!progress) progress.emplace("probe", series);
    if (worker.world.rank() == 0) progress->update(done);
  };
  return run_probe_series(job, executor);
}

}  // namespace attn2d
