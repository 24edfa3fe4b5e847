#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "attn2d/cli/trace.hpp"
#include "attn2d/schedule/program.hpp"

namespace attn2d {

struct Topology;

enum class Engine : std::uint8_t {
  kSimgrid,   ///< SimGrid, with what repeats folded
  kExact,     ///< SimGrid, every message
  kAnalytic,  ///< link loads and the critical path, with no event simulation
};
const char* name_of(Engine engine);
/// Throws InputError, with the nearest match, for an unknown name.
Engine parse_engine(std::string_view name);

/// What one direction of one link carried.
struct LinkUse {
  std::string name;
  double bytes = 0;
  double utilisation = 0;  ///< bytes over what the link could carry in the whole time, 0 to 1
  bool between_nodes = false;
};

/// How much of a schedule was simulated one by one; the rest repeats it.
struct Folding {
  int simulated_ranks = 0;
  std::int64_t simulated_iterations = 0;  ///< over the loops of both passes
  std::int64_t iterations = 0;
  /// An estimate of the relative error that folding may have caused. It passes a few thousandths
  /// only where a run was too large to leave unfolded.
  double uncertainty = 0;
};

/// The host's part in one pass.
struct HostUse {
  double issue_s = 0;  ///< of the rank whose host has most to do
  double wait_s = 0;   ///< what that adds to the pass, where it is longer than the GPUs' work
};

/// One layer's attention. A barrier separates the passes.
struct Prediction {
  double forward_s = 0;
  double backward_s = 0;
  /// Seconds in kernels of the rank that spends most in them.
  double compute_s = 0;
  /// The rest of attention_s(): what that rank spends waiting for transfers, ranks or its host.
  double exposed_comm_s = 0;
  /// The name of the busiest link; empty when nothing is sent.
  std::string bottleneck;
  /// The links that carried anything, busiest first.
  std::vector<LinkUse> links;
  std::vector<TraceEvent> timeline;
  Folding folding;
  /// Each rank's seconds in kernels. Only with documents, and where every rank's program is read.
  std::vector<double> rank_compute_s;
  HostUse forward_host, backward_host;

  double attention_s() const { return forward_s + backward_s; }
  double host_wait_s() const { return forward_host.wait_s + backward_host.wait_s; }
};

struct SimulationOptions {
  Engine engine = Engine::kSimgrid;
  /// Fills Prediction::timeline. Every rank and iteration is then simulated.
  bool timeline = false;
  /// The schedule's rank r runs on GPU r * rank_stride + c, for each c below rank_stride at once:
  /// as many copies as a tensor-parallel group has GPUs, sharing the same links.
  int rank_stride = 1;
  /// The analytic engine reads one node, or one pod of a fabric. The others are then never late, so
  /// the time is about a lower bound.
  bool rough = false;
};

/// The job takes as many of the topology's nodes as it needs, whatever its default size.
///
/// Throws InputError at once for a run past the engine's limits (limits.hpp), and RunError if the
/// schedule deadlocks or SimGrid fails. SimGrid runs in a child process: see Session in jobs.hpp.
Prediction simulate(const Schedule& schedule, const Topology& topology,
                    const SimulationOptions& options = {});

/// The operations that nccl-tests times.
enum class Pattern : std::uint8_t { kRingShift, kAllGather, kReduceScatter, kAllReduce, kAllToAll };

/// Nothing for a ring shift, which is sends.
std::optional<CollectiveKind> collective_kind_of(Pattern pattern);

/// One pattern, run at once by all the groups that tile the first `ranks` GPUs. A group has
/// `group_size` members, `stride` GPUs apart; `ranks` is a multiple of group_size x stride.
struct CollectiveRun {
  Pattern pattern = Pattern::kAllGather;
  std::int64_t bytes = 0;  ///< as in nccl-tests' size column
  int ranks = 1;
  int group_size = 1;
  int stride = 1;
};

/// Until the last rank ends, without staging copies. Groups of one take no time.
double collective_seconds(const CollectiveRun& run, const Topology& topology,
                          Engine engine = Engine::kSimgrid);

}  // namespace attn2d
