#pragma once

#include <cmath>
#include <cstdint>
#include <functional>
#include <optional>
#include <vector>

#include "attn2d/cli/trace.hpp"
#include "attn2d/runtime/backend.hpp"
#include "attn2d/runtime/check/check.hpp"
#include "attn2d/schedule/lower/calls.hpp"
#include "attn2d/schedule/program.hpp"

namespace attn2d {

inline constexpr double kDefaultTimeoutS = 600;

/// One rank of a job, which may run many schedules.
struct Worker {
  /// Called by all ranks together. Without `threads`, the ranks of a node share out its cores.
  Worker(World& world, const BackendKind& kind, std::optional<int> threads);

  /// That allocate from the same memory as this rank's device, itself included.
  int ranks_sharing_memory() const;

  /// Called by all ranks together. Takes cuDNN where it can run the workload, unless `wants_cudnn`
  /// says otherwise. Throws InputError if it is wanted and cannot.
  void choose_kernels(const Workload& workload, std::optional<bool> wants_cudnn);
  /// With cuDNN, blocks are cut into the calls that attn2d.torch makes on a GPU.
  std::optional<StockKernels> stock_kernels() const {
    return uses_cudnn ? std::optional(kVarlenKernels) : std::nullopt;
  }
  /// As records name them.
  std::string kernels() const { return uses_cudnn ? "attn2drun-cudnn" : "attn2d-" + kind.name; }

  World& world;
  BackendKind kind;
  NodeLayout layout;
  Backend backend;
  bool uses_cudnn = false;
  std::string why_not_cudnn;  ///< on a GPU, where nobody chose
};

struct RunSettings {
  int iterations = 1;
  int warmup = 0;
  std::uint64_t seed = 0;
  InputSource inputs;           ///< if unset, they come from the seed
  std::optional<double> scale;  ///< of the scores; positive
  bool check = false;
  bool poison_memory = false;    ///< see ExecutorSettings
  std::optional<int> lone_rank;  ///< in a world of one: the rank to time, with transfers skipped
  bool trace = false;            ///< of one more iteration, so that it does not slow the timed ones
  std::function<void()> after_iteration;  ///< warm-up included
  /// Called on every rank with its share of the results, unless some are not finite.
  std::function<void(World&, const RankOutputs&)> take_outputs;

  double scale_for(const Workload& workload) const {
    return scale.value_or(1 / std::sqrt(workload.head_dim));
  }
};

/// The same on every rank, but for the trace, which rank 0 alone gets.
struct RunResult {
  /// Until the last rank ends; the median over the iterations.
  double forward_s = 0;
  double backward_s = 0;
  /// Of both passes together, over the iterations.
  double fastest_s = 0;
  double slowest_s = 0;
  std::vector<std::int64_t> sent_bytes;  ///< by rank
  // Each is the most of any rank.
  std::int64_t sent_bytes_per_rank = 0;
  std::int64_t kernel_calls_per_rank = 0;  ///< of attention, in both passes
  std::int64_t attention_memory_bytes = 0;

  std::vector<NonFiniteRow> non_finite;
  WorstError worst;  ///< with `check`

  std::vector<TraceEvent> trace;

  double attention_s() const { return forward_s + backward_s; }
};

/// Called by all ranks together. Throws Infeasible, before allocating, if memory is too small.
RunResult run_schedule(Worker& worker, const Schedule& schedule, const RunSettings& settings);

/// `values` must not be empty.
double median(std::vector<double> values);

}  // namespace attn2d
