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
  for (const KernelTiming& kernel : kernels) {
    const Workload& workload = kernel.workload;
    std::vector<KernelShape> shapes;
    std::string group = "attention";
    for (const Pass pass : kernel.passes) {
      group += shapes.empty() ? " " : " + ";
      group += pass == Pass::kForward ? "forward" : "backward";
      shapes.push_back(kernel_shape(topology.attention, pass, TokenSet::range({0, kernel.queries}),
                                    TokenSet::range({0, kernel.keys}), workload.heads, workload));
    }
    const std::string detail =
        fmt::format("{} x {} {}, batch {}, {} heads of {}", kernel.queries, kernel.keys,
                    workload.mask.is_causal() ? "causal" : "full", workload.batch, workload.heads,
                    workload.head_dim);
    const auto predict_s = [shapes](const Topology& trial) {
      double seconds = 0;
      for (const KernelShape& shape : shapes) seconds += attention_seconds(trial, shape);
      return seconds;
    };
    observations.push_back({group, detail, kernel.seconds, predict_s, kernel_flops(kernel)});
  }
  return observations;
}

Observations observe_memory(const std::vector<MemoryTiming>& passes) {
  Observations observations;
  for (const MemoryTiming& pass : passes) {
    const auto predict_s = [pass](const Topology& trial) {
      return std::max(pass.waits_for_host ? trial.host.kernel_s : 0,
                      pass.is_merge ? merge_seconds(trial, pass.bytes)
                                    : memory_pass_seconds(trial.gpu, pass.bytes));
    };
    observations.push_back({pass.is_merge ? "merge" : "copy or accumulate",
                            format_binary_bytes(pass.bytes), pass.seconds, predict_s, pass.bytes});
  }
  return observations;
}

Observations observe_gemms(const std::vector<GemmTiming>& gemms) {
  Observations observations;
  for (const GemmTiming& gemm : gemms) {
    const auto predict_s = [gemm](const Topology& trial) {
      return gemm_seconds(trial.gpu, gemm.m, gemm.n, gemm.k, gemm.type);
    };
    observations.push_back({"GEMM", fmt::format("{} x {} x {}", gemm.m, gemm.n, gemm.k),
                            gemm.seconds, predict_s, 2 * gemm.m * gemm.n * gemm.k});
  }
  return observations;
}

/// Each side is predicted from its own time alone, so that only the slowdown is left to fit.
Observations observe_overlaps(const std::vector<OverlapTiming>& overlaps,
                              const Topology& topology) {
  Observations observations;
  for (const OverlapTiming& overlap : overlaps) {
    const TransferTiming transfer = overlap.transfer;
    const std::string detail = group_of(transfer);
    const PatternTimer timer(network_of(transfer, topology), transfer.pattern);
    observations.push_back({"kernel beside a transfer", detail, overlap.kernel_beside_s,
                            [alone_s = overlap.kernel_alone_s](const Topology& trial) {
                              return alone_s * (1 + trial.gpu.overlap_slowdown);
                            }});
    observations.push_back({"transfer beside a kernel", detail, overlap.transfer_beside_s,
                            [transfer, timer](const Topology& trial) {
                              const Network network = network_of(transfer, trial);
                              return transfer.seconds *
                                     timer.seconds(network, transfer.bytes, true) /
                                     timer.seconds(network, transfer.bytes);
                            }});
  }
  return observations;
}

Observations observe_runs(const std::vector<RunTiming>& runs) {
  Observations observations;
  for (const RunTiming& run : runs) {
    const Schedule schedule = make_schedule(run.spec, run.workload);
    const auto add = [&](const char* pass, double measured_s, double Prediction::*predicted_s) {
      const auto predict_s = [schedule, predicted_s](const Topology& trial) {
        return simulate(schedule, trial, {.engine = Engine::kAnalytic}).*predicted_s;
      };
      observations.push_back({fmt::format("{}, {} ranks", schedule.spec, run.workload.ranks),
                              fmt::format("{} tokens, {}", run.workload.seq, pass), measured_s,
                              predict_s});
    };
    add("forward", run.forward_s, &Prediction::forward_s);
    if (run.workload.training) add("backward", run.backward_s, &Prediction::backward_s);
  }
  return observations;
}

}  // namespace attn2d
