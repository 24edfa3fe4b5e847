#include "attn2d/sim/engine/limits.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <set>

#include "attn2d/support/errors.hpp"
#include "attn2d/support/machine.hpp"
#include "attn2d/support/units.hpp"

namespace attn2d {
namespace {

/// Estimated, over all GPUs.
struct RunSize {
  double gpus = 0;
  double operations = 0;
  double messages = 0;
  double all_to_all_messages = 0;  ///< of the largest

  void add_collective(CollectiveKind kind, int members, double times) {
    const double sends = gpus * (members - 1);
    messages += times * sends * (kind == CollectiveKind::kAllReduce ? 2 : 1);
    if (kind == CollectiveKind::kAllToAll) {
      all_to_all_messages = std::max(all_to_all_messages, sends);
    }
  }

  void add(const Operation& operation, double times) {
    operations += times * gpus;
    if (const auto* collective = std::get_if<Collective>(&operation.action)) {
      operations += 2 * times * gpus;  // its staging copies
      add_collective(collective->kind, collective->group.size, times);
    } else if (const auto* exchange = std::get_if<Exchange>(&operation.action)) {
      std::set<int> peers;
      for (const Transfer& receive : exchange->receives) peers.insert(receive.peer);
      messages += times * gpus * static_cast<double>(peers.size());
    }
  }
};

/// Takes every rank to be like the last, which no mask leaves idle.
RunSize size_of(const Schedule& schedule, const SimulationOptions& options) {
  constexpr int kFoldedIterations = 24;
  const bool folds = options.engine != Engine::kExact && !options.timeline;
  RunSize size{static_cast<double>(schedule.workload.ranks) * options.rank_stride};
  const Program program = schedule.program(schedule.workload.ranks - 1);
  for (const Pass pass : {Pass::kForward, Pass::kBackward}) {
    for (const Loop& loop : program.loops(pass)) {
      Operations operations;
      if (loop.count > 0) loop.body(loop.count / 2, operations);
      const int iterations = folds ? std::min(loop.count, kFoldedIterations) : loop.count;
      for (const Operation& operation : operations) size.add(operation, iterations);
    }
  }
  return size;
}

void require_at_most(std::string_view subject, double count, std::int64_t limit, const char* unit,
                     const char* advice) {
  if (count <= static_cast<double>(limit)) return;
  throw InputError(fmt::format("{} needs about {:.0f} {}, and the limit is {}; {}", subject, count,
                               unit, limit, advice));
}

/// The sizes are measured, and rounded up.
void require_memory(std::string_view subject, const RunSize& size,
                    const SimulationOptions& options) {
  constexpr double kSmallBytes = 64e6;  // asking the system would cost more than such a run
  // What is not folded is copied whole into SimGrid's process.
  const bool is_copied = options.engine == Engine::kExact;
  const double operation_bytes = options.timeline ? 600 : is_copied ? 200 : 60;
  const double message_bytes = is_copied ? 1000 : 200;
  const double bytes = size.operations * operation_bytes + size.all_to_all_messages * message_bytes;
  if (bytes < kSmallBytes) return;
  if (const auto free_bytes = static_cast<double>(available_memory_bytes()); bytes > free_bytes) {
    throw InputError(fmt::format("{} needs about {} of memory, and {} are free; use fewer ranks",
                                 subject, format_bytes(bytes), format_bytes(free_bytes)));
  }
}

void check_size(std::string_view name, const RunSize& size, const SimulationOptions& options) {
  const std::string subject = fmt::format("simulating {} on {:.0f} GPUs", name, size.gpus);
  require_at_most(subject, size.gpus, kMaxSimulatedGpus, "GPUs", "use fewer");
  if (options.timeline) {
    require_at_most(subject, size.operations, kMaxTimelineEvents, "trace events",
                    "trace fewer ranks");
  }
  require_at_most(subject, size.all_to_all_messages, kMaxAllToAllMessages,
                  "messages in one all-to-all", "use fewer ranks or smaller groups");
  const bool exact = options.engine == Engine::kExact;
  const char* advice = exact ? "use --engine simgrid, or fewer ranks" : "use fewer ranks";
  if (exact) require_at_most(subject, size.messages, kMaxExactMessages, "messages", advice);
  require_at_most(subject, size.operations, kMaxSimulatedOperations, "operations", advice);
  require_memory(subject, size, options);
}

}  // namespace

void check_limits(const Schedule& schedule, const SimulationOptions& options) {
  if (options.rank_stride < 1) throw InputError("the rank stride must be at least 1");
  check_size(schedule.spec, size_of(schedule, options), options);
}

void check_limits(const CollectiveRun& run, Engine engine) {
  const std::int64_t tile = std::int64_t{run.group_size} * run.stride;
  if (run.bytes < 0 || run.ranks < 1 || run.group_size < 1 || run.stride < 1 ||
      run.ranks % tile != 0) {
    throw InputError(fmt::format("groups of {}, {} apart, cannot move {} bytes on {} GPUs",
                                 run.group_size, run.stride, run.bytes, run.ranks));
  }
  RunSize size{static_cast<double>(run.ranks)};
  if (const auto kind = collective_kind_of(run.pattern)) {
    size.add_collective(*kind, run.group_size, 1);
  }
  check_size("this collective", size, {engine});
}

}  // namespace attn2d
