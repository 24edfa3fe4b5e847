#include "attn2d/sim/export/tasks.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <map>
#include <tuple>
#include <utility>

#include "attn2d/schedule/program/ordering.hpp"
#include "attn2d/schedule/program/traffic.hpp"
#include "attn2d/sim/cost/plan_cost.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/units.hpp"

namespace attn2d {
namespace {

/// Turns one rank's operations into tasks, in program order.
class TaskLowering {
 public:
  TaskLowering(const Schedule& schedule, const Topology& topology, int rank)
      : workload_(schedule.workload), pricer_(topology, workload_), rank_(rank) {}

  void add_pass(const Program& program, Pass pass) {
    const TaskIds earlier_pass = all_stream_ends();
    stream_ends_.fill(earlier_pass);
    StreamOrder order(program.slot_count);
    std::vector<TaskIds> operation_ends;
    const Operations operations = unroll(program, pass);
    const std::vector<OperationCost> costs = pricer_.price(program, pass, operations);
    for (const Operation& operation : operations) {
      TaskIds& stream_end = stream_ends_[static_cast<int>(operation.stream)];
      frontier_ = stream_end;
      for (const int index : order.add(operation)) {
        if (index != kNoOperation) unite(frontier_, operation_ends[index]);
      }
      add_operation(operation, costs[operation_ends.size()]);
      operation_ends.push_back(stream_end = frontier_);
    }
  }

  std::vector<ExportTask> take_tasks() { return std::move(tasks_); }

 private:
  using TaskIds = std::vector<int>;
  using Kind = ExportTask::Kind;

  /// More tasks than this that end together are joined by one, which keeps the edges linear.
  static constexpr std::size_t kWidestFrontier = 16;

  static void unite(TaskIds& ids, const TaskIds& more) {
    for (const int id : more) {
      if (std::find(ids.begin(), ids.end(), id) == ids.end()) ids.push_back(id);
    }
  }

  TaskIds all_stream_ends() const {
    TaskIds ids;
    for (const TaskIds& ends : stream_ends_) unite(ids, ends);
    return ids;
  }

  void add_operation(const Operation& operation, const OperationCost& cost) {
    label_ = label_of(operation);
    stream_ = operation.stream;
    if (const auto* exchange = std::get_if<Exchange>(&operation.action)) {
      for (const Transfer& receive : exchange->receives) {
        add_message(Kind::kReceive, receive.peer, receive.buffer.bytes());
      }
      for (const Transfer& send : exchange->sends)
        add_message(Kind::kSend, send.peer, send.buffer.bytes());
      end_messages();
    } else if (const auto* collective = std::get_if<Collective>(&operation.action)) {
      add_collective(*collective, cost);
    } else {
      add_computation(label_, cost.seconds);
    }
  }

  void add_collective(const Collective& collective, const OperationCost& staging) {
    const CollectiveKind kind = collective.kind;
    if (staging.pack_s > 0) add_computation("pack", staging.pack_s);
    if (kind == CollectiveKind::kAllToAll) {
      add_all_to_all(collective);
    } else {
      if (kind != CollectiveKind::kAllGather) add_ring(collective, 1);
      if (kind != CollectiveKind::kReduceScatter) add_ring(collective, 0);
    }
    if (staging.unpack_s > 0) add_computation("unpack", staging.unpack_s);
  }

  void add_all_to_all(const Collective& collective) {
    const RankGroup& group = collective.group;
    const int self = group.member_of(rank_);
    for (int distance = 1; distance < group.size; ++distance) {
      const int from = (self + group.size - distance) % group.size;
      const int to = (self + distance) % group.size;
      add_message(Kind::kReceive, group.rank(from), piece_bytes(collective, from, self, workload_));
      add_message(Kind::kSend, group.rank(to), piece_bytes(collective, self, to, workload_));
    }
    end_messages();
  }

  /// At step s, member m passes on the piece of member m - s - lag: see traffic.hpp.
  void add_ring(const Collective& collective, int lag) {
    const RankGroup& group = collective.group;
    const auto behind = [&](int distance) {
      return (group.member_of(rank_) + group.size - distance) % group.size;
    };
    const auto bytes_of = [&](int member) {
      return piece_bytes(collective, member, member, workload_);
    };
    for (int step = 0; step + 1 < group.size; ++step) {
      add_message(Kind::kReceive, group.rank(behind(1)), bytes_of(behind(step + lag + 1)));
      add_message(Kind::kSend, group.rank(behind(-1)), bytes_of(behind(step + lag)));
      end_messages();
    }
  }

  void add_computation(const std::string& name, double seconds) {
    frontier_ = {add_task({.kind = Kind::kCompute, .name = name, .seconds = seconds})};
  }

  /// Messages match in order for each peer and stream, so both ends count to the same tag.
  void add_message(Kind kind, int peer, std::int64_t bytes) {
    if (bytes == 0) return;
    const int tag = messages_[{kind, peer, stream_}]++ * kStreamCount + static_cast<int>(stream_);
    open_messages_.push_back(
        add_task({.kind = kind, .name = label_, .peer = peer, .tag = tag, .bytes = bytes}));
  }

  /// The messages since the last call progress together, and what follows waits for them all.
  void end_messages() {
    if (!open_messages_.empty()) frontier_ = std::exchange(open_messages_, {});
    if (frontier_.size() > kWidestFrontier) add_computation("join", 0);
  }

  int add_task(ExportTask task) {
    task.stream = stream_;
    task.after = frontier_;
    tasks_.push_back(std::move(task));
    return static_cast<int>(tasks_.size()) - 1;
  }

  const Workload& workload_;
  PlanPricer pricer_;
  int rank_;
  std::vector<ExportTask> tasks_;
  std::array<TaskIds, kStreamCount> stream_ends_;
  std::map<std::tuple<Kind, int, Stream>, int> messages_;
  // Of the operation being added.
  std::string label_;
  Stream stream_ = Stream::kCompute;
  TaskIds frontier_, open_messages_;
};

}  // namespace

std::vector<ExportTask> export_tasks(const Schedule& schedule, const Topology& topology, int rank) {
  const Program program = schedule.program(rank);
  TaskLowering lowering(schedule, topology, rank);
  lowering.add_pass(program, Pass::kForward);
  lowering.add_pass(program, Pass::kBackward);
  return lowering.take_tasks();
}

void check_export_size(const Schedule& schedule, const Topology& topology) {
  const int ranks = schedule.workload.ranks;
  if (ranks > kMaxExportedRanks) {
    throw InputError(fmt::format("an export of {} ranks is past the limit of {}; use fewer --ranks",
                                 format_grouped(ranks), format_grouped(kMaxExportedRanks)));
  }
  const std::int64_t tasks = std::ssize(export_tasks(schedule, topology, 0)) * ranks;
  if (tasks > kMaxExportedTasks) {
    throw InputError(
        fmt::format("an export of about {} tasks is past the limit of {}; use fewer --ranks",
                    format_grouped(tasks), format_grouped(kMaxExportedTasks)));
  }
}

}  // namespace attn2d
