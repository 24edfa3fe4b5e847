#include "attn2d/sim/engine/graph/lowering.hpp"

#include <array>
#include <map>
#include <tuple>

#include "attn2d/schedule/program/traffic.hpp"
#include "attn2d/sim/engine/graph/messages.hpp"

namespace attn2d {
namespace {

class Lowering {
 public:
  Lowering(const PlacedPass& source, std::span<const int> gpus, std::span<const LoopStep> steps)
      : source_(source),
        workload_(source.schedule.workload),
        steps_(steps),
        builder_(graph_, source.network, gpus),
        matcher_(builder_, source.network, gpus) {
    graph_.steps = static_cast<int>(steps.size());
    for (const int gpu : gpus) add_gpu(gpu);
  }

  TaskGraph take_graph() { return std::move(graph_); }

 private:
  /// The first GPU, the stride and the size of a group.
  using GroupKey = std::tuple<int, int, int>;

  void add_gpu(int gpu) {
    gpu_ = gpu;
    rank_ = gpu / source_.rank_stride;
    last_tasks_.clear();
    message_ends_.clear();
    collectives_joined_.clear();

    const Program program = source_.schedule.program(rank_);
    StreamOrder order(program.slot_count);
    const int first_task = static_cast<int>(graph_.tasks.size());
    for (step_ = 0; step_ < graph_.steps;) add_steps(program, order);
    graph_.ranks.push_back({gpu, first_task, static_cast<int>(graph_.tasks.size())});
    matcher_.add(gpu, message_ends_);
  }

  /// As many as make one rank plan of moderate size. A scan of a long ring has many thousands.
  void add_steps(const Program& program, StreamOrder& order) {
    constexpr std::size_t kOperationsAtOnce = 4096;
    operations_.clear();
    std::vector<std::size_t> step_ends;
    for (const LoopStep step : steps_.subspan(step_)) {
      program.loops(source_.pass).at(step.loop).body(step.iteration, operations_);
      if (step_ends.emplace_back(operations_.size()) >= kOperationsAtOnce) break;
    }
    const std::vector<OperationCost> costs =
        source_.pricer.price(program, source_.pass, operations_);
    std::size_t next = 0;
    for (const std::size_t end : step_ends) {
      for (turns_ = {}; next < end; ++next) {
        add_operation(operations_[next], costs[next], order.add(operations_[next]));
      }
      ++step_;
    }
  }

  int gpu_of(int rank) const { return gpu_ + (rank - rank_) * source_.rank_stride; }

  void add_operation(const Operation& operation, const OperationCost& cost, Waits waits) {
    for (int& wait : waits) {
      if (wait != kNoOperation) wait = last_tasks_[wait];
    }
    next_waits_ = waits;
    if (const auto* exchange = std::get_if<Exchange>(&operation.action)) {
      add_exchange(operation, *exchange, cost);
    } else if (const auto* collective = std::get_if<Collective>(&operation.action)) {
      add_collective(operation, *collective, cost);
    } else {
      add_task(operation, TaskKind::kKernel, cost);
    }
    last_tasks_.push_back(static_cast<int>(graph_.tasks.size()) - 1);
  }

  void add_staging(const Operation& operation, const Collective& collective, double seconds) {
    const double copies = static_cast<double>(collective.inputs.size());
    const double issue_s = copies * source_.network.topology().host.kernel_s;
    if (seconds > 0) add_task(operation, TaskKind::kStaging, {seconds, issue_s});
  }

  int add_task(const Operation& operation, TaskKind kind, const OperationCost& cost) {
    graph_.tasks.push_back({cost.seconds * source_.network.gpu_slowdown(gpu_), next_waits_, step_,
                            operation.stream, kind, static_cast<float>(cost.issue_s)});
    next_waits_ = kNoWaits;
    if (source_.with_notes) {
      graph_.notes.push_back(
          kind == TaskKind::kStaging
              ? TaskNote{"staging copy", 0}
              : TaskNote{label_of(operation), sent_bytes(operation, rank_, workload_)});
    }
    return static_cast<int>(graph_.tasks.size()) - 1;
  }

  int take_turn(Stream stream) { return turns_[static_cast<int>(stream)]++; }

  void add_exchange(const Operation& operation, const Exchange& exchange,
                    const OperationCost& cost) {
    const int task = add_task(operation, TaskKind::kTransfer, cost);
    const int turn = take_turn(operation.stream);
    const int group_size = exchange.group.size > 1 ? exchange.group.size : workload_.ranks;
    const auto add_end = [&](int from, int to, const Buffer& buffer) {
      message_ends_.push_back({from, to, operation.stream, task, turn, group_size, buffer.bytes()});
    };
    for (const Transfer& send : exchange.sends) add_end(gpu_, gpu_of(send.peer), send.buffer);
    for (const Transfer& receive : exchange.receives) {
      add_end(gpu_of(receive.peer), gpu_, receive.buffer);
    }
  }

  void add_collective(const Operation& operation, const Collective& collective,
                      const OperationCost& cost) {
    add_staging(operation, collective, cost.pack_s);

    const int task = add_task(operation, TaskKind::kTransfer, cost);
    const int turn = take_turn(operation.stream);
    const RankGroup group{gpu_of(collective.group.first),
                          collective.group.stride * source_.rank_stride, collective.group.size};
    const GroupKey key{group.first, group.stride, group.size};
    std::vector<int>& meetings = collective_meetings_[key];
    if (const std::size_t index = collectives_joined_[key]++; index < meetings.size()) {
      builder_.attend(meetings[index], task, turn);
    } else {
      meetings.push_back(builder_.add_meeting(bundle_of(collective, group), task, turn));
    }

    add_staging(operation, collective, cost.unpack_s);
  }

  int bundle_of(const Collective& collective, const RankGroup& gpus) {
    if (collective.kind == CollectiveKind::kAllToAll) {
      return builder_.add_all_to_all(
          gpus, [&](int from, int to) { return piece_bytes(collective, from, to, workload_); },
          collective.on_job_communicator ? workload_.ranks : gpus.size);
    }
    return builder_.add_ring(collective.kind, gpus, collective_bytes(collective, rank_, workload_));
  }

  const PlacedPass& source_;
  const Workload& workload_;
  std::span<const LoopStep> steps_;
  TaskGraph graph_;
  GraphBuilder builder_;
  MessageMatcher matcher_;
  /// Each group's collectives, in the order in which all its members join them.
  std::map<GroupKey, std::vector<int>> collective_meetings_;

  // Of the GPU being lowered.
  int gpu_ = 0;
  int rank_ = 0;
  int step_ = 0;
  Operations operations_;
  Waits next_waits_ = kNoWaits;
  std::array<int, kStreamCount> turns_{};
  std::vector<int> last_tasks_;  ///< for each operation
  std::vector<MessageEnd> message_ends_;
  std::map<GroupKey, std::size_t> collectives_joined_;
};

}  // namespace

TaskGraph lower(const PlacedPass& source, std::span<const int> gpus,
                std::span<const LoopStep> steps) {
  return Lowering(source, gpus, steps).take_graph();
}

}  // namespace attn2d
