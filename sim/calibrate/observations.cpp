#include "attn2d/sim/calibrate/observations.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <map>
#include <memory>
#include <tuple>

#include "attn2d/schedule/counters.hpp"
#include "attn2d/schedule/registry.hpp"
#include "attn2d/sim/calibrate/pattern_time.hpp"
#include "attn2d/sim/cost/kernel_cost.hpp"
#include "attn2d/sim/measurements/patterns.hpp"
#include "attn2d/support/units.hpp"

namespace attn2d {
namespace {

Network network_of(const TransferTiming& transfer, const Topology& topology) {
  return {topology, transfer.nodes * transfer.gpus_per_node, transfer.gpus_per_node};
}

double staging_copies_s(const TransferTiming& transfer, const GpuSpec& gpu) {
  if (!transfer.staged || transfer.pattern == Pattern::kRingShift ||
      transfer.pattern == Pattern::kAllReduce) {
    return 0;
  }
  const int gpus = transfer.nodes * transfer.gpus_per_node;
  const double whole_s = memory_pass_seconds(gpu, 2 * transfer.bytes);
  const double piece_s = memory_pass_seconds(gpu, 2 * transfer.bytes / gpus);
  return transfer.pattern == Pattern::kAllToAll ? 2 * gpus * piece_s : whole_s + piece_s;
}

Observation observe_kernel(const KernelTiming& kernel, const AttentionSpec& attention) {
  const Workload& workload = kernel.workload;
  std::vector<KernelShape> shapes;
  std::string group = "attention";
  for (const Pass pass : kernel.passes) {
    group += shapes.empty() ? " " : " + ";
    group += pass == Pass::kForward ? "forward" : "backward";
    shapes.push_back(kernel_shape(attention, pass, TokenSet::range({0, kernel.queries}),
                                  TokenSet::range({0, kernel.keys}), workload.heads, workload));
  }
  return {group,
          fmt::format("{} x {} {}, batch {}, {} heads of {}", kernel.queries, kernel.keys,
                      workload.mask.is_causal() ? "causal" : "full", workload.batch, workload.heads,
                      workload.head_dim),
          kernel.seconds,
          [shapes](const Topology& topology) {
            double seconds = 0;
            for (const KernelShape& shape : shapes) seconds += attention_seconds(topology, shape);
            return seconds;
          },
          kernel_flops(kernel)};
}

Observation observe_memory_pass(const MemoryTiming& pass) {
  return {pass.is_merge ? "merge" : "copy or accumulate", format_binary_bytes(pass.bytes),
          pass.seconds,
          [pass](const Topology& topology) {
            return std::max(pass.waits_for_host ? topology.host.kernel_s : 0,
                            pass.is_merge ? merge_seconds(topology, pass.bytes)
                                          : memory_pass_seconds(topology.gpu, pass.bytes));
          },
          pass.bytes};
}

Observation observe_gemm(const GemmTiming& gemm) {
  return {"GEMM", fmt::format("{} x {} x {}", gemm.m, gemm.n, gemm.k), gemm.seconds,
          [gemm](const Topology& topology) {
            return gemm_seconds(topology.gpu, gemm.m, gemm.n, gemm.k, gemm.type);
          },
          2 * gemm.m * gemm.n * gemm.k};
}

/// Each side is predicted from its own time alone, so that only the slowdown is left to fit.
void observe_overlap(const OverlapTiming& overlap, const Topology& shape,
                     Observations& observations) {
  const TransferTiming transfer = overlap.transfer;
  const std::string detail = group_of(transfer);
  const PatternTimer timer(network_of(transfer, shape), transfer.pattern);
  observations.push_back({"kernel beside a transfer", detail, overlap.kernel_beside_s,
                          [alone_s = overlap.kernel_alone_s](const Topology& topology) {
                            return alone_s * (1 + topology.gpu.overlap_slowdown);
                          }});
  observations.push_back({"transfer beside a kernel", detail, overlap.transfer_beside_s,
                          [transfer, timer](const Topology& topology) {
                            const Network network = network_of(transfer, topology);
                            return transfer.seconds * timer.seconds(network, transfer.bytes, true) /
                                   timer.seconds(network, transfer.bytes);
                          }});
}

void observe_run(const RunTiming& run, Observations& observations) {
  const Schedule schedule = make_schedule(run.spec, run.workload);
  const auto add = [&](const char* pass, double measured_s, double Prediction::*predicted_s) {
    observations.push_back({fmt::format("{}, {} ranks", schedule.spec, run.workload.ranks),
                            fmt::format("{} tokens, {}", run.workload.seq, pass), measured_s,
                            [schedule, predicted_s](const Topology& topology) {
                              return simulate(schedule, topology, {.engine = Engine::kAnalytic}).*
                                     predicted_s;
                            }});
  };
  add("forward", run.forward_s, &Prediction::forward_s);
  if (run.workload.training) add("backward", run.backward_s, &Prediction::backward_s);
}

}  // namespace

double kernel_flops(const KernelTiming& kernel) {
  const Workload& workload = kernel.workload;
  const auto pairs = static_cast<double>(count_visible_pairs(
      workload.mask, TokenSet::range({0, kernel.queries}), TokenSet::range({0, kernel.keys})));
  return attention_flops(workload, kernel.passes[0], pairs * workload.batch * workload.heads);
}

std::string group_of(const TransferTiming& transfer) {
  return fmt::format("{}, {} x {} GPUs", name_of(transfer.pattern), transfer.nodes,
                     transfer.gpus_per_node);
}

Observations observe_transfers(const std::vector<TransferTiming>& transfers,
                               const Topology& topology, const GpuSpec& staging) {
  std::map<std::tuple<Pattern, int, int>, std::shared_ptr<const PatternTimer>> timers;
  Observations observations;
  observations.reserve(transfers.size());
  for (const TransferTiming& transfer : transfers) {
    auto& timer = timers[{transfer.pattern, transfer.nodes, transfer.gpus_per_node}];
    if (!timer) {
      timer = std::make_shared<PatternTimer>(network_of(transfer, topology), transfer.pattern);
    }
    const int pieces =
        transfer.pattern == Pattern::kRingShift ? 1 : transfer.nodes * transfer.gpus_per_node;
    observations.push_back(
        {group_of(transfer), format_binary_bytes(transfer.bytes), transfer.seconds,
         [transfer, timer, copies_s = staging_copies_s(transfer, staging)](const Topology& trial) {
           return timer->seconds(network_of(transfer, trial), transfer.bytes) + copies_s;
         },
         transfer.bytes / pieces});
  }
  return observations;
}

Observations observe_attention(const std::vector<KernelTiming>& kernels, const Topology& topology) {
  Observations observations;
  observations.reserve(kernels.size());
  for (const KernelTiming& kernel : kernels) {
    observations.push_back(observe_kernel(kernel, topology.attention));
  }
  return observations;
}

Observations observe_memory(const std::vector<MemoryTiming>& passes) {
  Observations observations;
  observations.reserve(passes.size());
  for (const MemoryTiming& pass : passes) observations.push_back(observe_memory_pass(pass));
  return observations;
}

Observations observe_gemms(const std::vector<GemmTiming>& gemms) {
  Observations observations;
  observations.reserve(gemms.size());
  for (const GemmTiming& gemm : gemms) observations.push_back(observe_gemm(gemm));
  return observations;
}

Observations observe_overlaps(const std::vector<OverlapTiming>& overlaps,
                              const Topology& topology) {
  Observations observations;
  for (const OverlapTiming& overlap : overlaps) observe_overlap(overlap, topology, observations);
  return observations;
}

Observations observe_runs(const std::vector<RunTiming>& runs) {
  Observations observations;
  for (const RunTiming& run : runs) observe_run(run, observations);
  return observations;
}

}  // namespace attn2d
