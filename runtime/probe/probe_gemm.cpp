#include "attn2d/runtime/probe/probe_gemm.hpp"

namespace attn2d {

double time_gemm(Worker& worker, DataType type, int side, int repeats, int iterations) {
  Device& device = *worker.backend.device;
  const Buffer matrix{
      .type = type, .tokens = TokenSet::range({0, side}), .heads = {0, 1}, .dim = side};
  // The three matrices, and as much again for the kernel's packed copies and to spare.
  agree(worker.world, [&] {
    if (6 * matrix.bytes() * worker.ranks_sharing_memory() > device.available_bytes()) {
      throw Infeasible("the probe's matrices do not fit in memory");
    }
  });

  const std::array memory = {device.allocate(matrix.bytes()), device.allocate(matrix.bytes()),
                             device.allocate(matrix.bytes())};
  for (int i = 0; i < 2; ++i) upload_input(device, {matrix, memory[i].get()}, seeded_inputs(i));
  const GemmKernel gemm{memory[0].get(), memory[1].get(), memory[2].get(), type, side, side, side};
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
    if (!is_warmup) times_s.push_back(device.seconds_between(0, 1) / repeats);
  }
  return median(largest_over_ranks(worker.world, times_s));
}

}  // namespace attn2d
