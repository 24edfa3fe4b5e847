#include "attn2d/runtime/execute/executor.hpp"

#include <algorithm>
#include <limits>
#include <tuple>

#include "attn2d/runtime/execute/collective_tasks.hpp"

namespace attn2d {
namespace {

// Events: the start of the pass, the end of each stream, and then two for each step.
constexpr Event kPassStart = 0;
constexpr Event end_of_stream(Stream stream) { return 1 + static_cast<int>(stream); }
constexpr Event start_of_step(int index) { return 1 + kStreamCount + 2 * index; }
constexpr Event end_of_step(int index) { return start_of_step(index) + 1; }

constexpr std::array kTransferStreams = {Stream::kCommunication, Stream::kSide};

void sort_without_repeats(std::vector<StreamGroup>& groups) {
  // Groups of one shape, such as the rows of a grid, end up together.
  const auto key = [](const StreamGroup& where) {
    return std::tuple(where.stream, where.group.size, where.group.stride, where.group.first);
  };
  std::sort(groups.begin(), groups.end(), [&](const StreamGroup& left, const StreamGroup& right) {
    return key(left) < key(right);
  });
  groups.erase(std::unique(groups.begin(), groups.end()), groups.end());
}

}  // namespace

Executor::Executor(World& world, Backend& backend, const Program& program, const Workload& workload,
                   const MemoryPlan& memory, double scale, bool poison)
    : world_(world),
      device_(*backend.device),
      transport_(*backend.transport),
      memory_(memory),
      writer_(device_, workload, scale) {
  agree(world, [&] {
    arena_ = device_.allocate(memory.arena_bytes);
    for (const Pass pass : {Pass::kForward, Pass::kBackward}) {
      const auto& steps = steps_[static_cast<int>(pass)] = plan_steps(program, pass);
      device_.reserve_events(start_of_step(static_cast<int>(steps.size())));
    }
  });
  if (poison) fill_arena_with_nan();
  announce_groups();
}

void Executor::fill_arena_with_nan() {
  // All ones is NaN in every element type.
  const std::string ones(std::min<std::int64_t>(memory_.arena_bytes, 1 << 24), '\xff');
  for (std::int64_t done = 0; done < memory_.arena_bytes; done += std::ssize(ones)) {
    const std::int64_t bytes = std::min<std::int64_t>(std::ssize(ones), memory_.arena_bytes - done);
    device_.upload(arena_.get() + done, ones.data(), bytes);
  }
}

PlacedBuffer Executor::place(const Buffer& buffer) const {
  return {buffer, arena_.get() + memory_.slot_offsets[buffer.slot]};
}

std::vector<PlacedBuffer> Executor::place(const Buffers& buffers) const {
  std::vector<PlacedBuffer> placed;
  for (const Buffer& buffer : buffers) placed.push_back(place(buffer));
  return placed;
}

std::vector<Executor::Step> Executor::plan_steps(const Program& program, Pass pass) {
  std::vector<Step> steps;
  StreamOrder order(program.slot_count);
  for_each_operation(program, pass, [&](const Operation& operation) {
    write_tasks(operation);
    Step step{.label = label_of(operation),
              .stream = operation.stream,
              .waits = order.add(operation),
              .tasks = writer_.take()};
    for (const int earlier : step.waits) {
      if (earlier != kNoOperation) steps[earlier].awaited = true;
    }
    for (const Task& task : step.tasks) {
      if (const auto* kernel = std::get_if<Kernel>(&task)) device_.prepare(step.stream, *kernel);
      step.sent_bytes += handed_bytes(task, world_.rank());
    }
    steps.push_back(std::move(step));
  });
  return steps;
}

void Executor::write_tasks(const Operation& operation) {
  const auto messages = [this](const std::vector<Transfer>& transfers) {
    std::vector<Message> list;
    list.reserve(transfers.size());
    for (const Transfer& transfer : transfers) {
      list.push_back({transfer.peer, place(transfer.buffer).data, transfer.buffer.bytes()});
    }
    return list;
  };
  const Overloaded handlers{
      [&](const Attend& op) {
        writer_.attend(place(op.q), place(op.k), place(op.v), place(op.o), place(op.lse));
      },
      [&](const AttendBackward& op) {
        writer_.attend_backward(op, [this](const Buffer& buffer) { return place(buffer); });
      },
      [&](const RowDot& op) {
        writer_.add(
            RowDotArguments{place(op.o).view(), place(op.d_o).view(), place(op.delta).view()});
      },
      [&](const Merge& op) {
        writer_.merge(place(op.from_o), place(op.from_lse), place(op.to_o), place(op.to_lse));
      },
      [&](const Accumulate& op) { writer_.accumulate(place(op.from), place(op.to)); },
      [&](const Copy& op) { writer_.copy(place(op.from), place(op.to)); },
      [&](const Clear& op) {
        const bool is_lse = op.buffer.tensor == Tensor::kLse;
        writer_.add(FillKernel{place(op.buffer).view(),
                               is_lse ? -std::numeric_limits<float>::infinity() : 0.0F});
      },
      [&](const Exchange& op) {
        writer_.exchange({messages(op.sends), messages(op.receives),
                          op.group.size > 1 ? op.group : whole_job(writer_.workload())});
      },
      [&](const Collective& op) {
        std::byte* staging =
            arena_.get() + memory_.staging_offsets[static_cast<int>(operation.stream)];
        write_collective(op,
                         {world_.rank(), place(op.inputs), place(op.outputs), staging,
                          transport_.has_collectives()},
                         writer_);
      },
  };
  std::visit(handlers, operation.action);
}

void Executor::announce_groups() {
  std::vector<StreamGroup> groups;
  for (const std::vector<Step>& steps : steps_) {
    for (const Step& step : steps) {
      for (const Task& task : step.tasks) {
        if (const auto* exchange = std::get_if<ExchangeTask>(&task)) {
          groups.push_back({step.stream, exchange->group});
        } else if (const auto* collective = std::get_if<CollectiveTask>(&task)) {
          groups.push_back({step.stream, collective->group});
        }
      }
    }
  }
  sort_without_repeats(groups);
  groups = all_gather_values(world_, groups);
  sort_without_repeats(groups);
  transport_.announce(groups);
}

void Executor::queue(const Step& step, int index, bool timed) {
  for (const int earlier : step.waits) {
    if (earlier != kNoOperation) device_.wait(step.stream, end_of_step(earlier));
  }
  if (timed) device_.record(step.stream, start_of_step(index));
  device_.begin_range(step.label);
  const Overloaded handlers{
      [&](const Kernel& kernel) { device_.launch(step.stream, kernel); },
      [&](const ExchangeTask& task) {
        transport_.exchange({step.stream, task.group}, task.sends, task.receives);
      },
      [&](const CollectiveTask& task) {
        transport_.collective({step.stream, task.group}, task.kind, task.tensors);
      },
  };
  for (const Task& task : step.tasks) std::visit(handlers, task);
  device_.end_range();
  if (timed || step.awaited) device_.record(step.stream, end_of_step(index));
}

PassReport Executor::run(Pass pass, bool time_steps) {
  const std::vector<Step>& steps = steps_[static_cast<int>(pass)];
  const auto count = static_cast<int>(steps.size());
  PassReport report;

  // Ranks leave a long wait at different times, so a second, short one follows on the device.
  barrier(world_);
  transport_.line_up();
  device_.record(Stream::kCompute, kPassStart);
  for (const Stream stream : kTransferStreams) device_.wait(stream, kPassStart);
  for (int index = 0; index < count; ++index) {
    queue(steps[index], index, time_steps);
    report.sent_bytes += steps[index].sent_bytes;
  }
  for (const Stream stream : kTransferStreams) {
    device_.record(stream, end_of_stream(stream));
    device_.wait(Stream::kCompute, end_of_stream(stream));
  }
  device_.record(Stream::kCompute, end_of_stream(Stream::kCompute));
  transport_.finish();

  const auto elapsed_s = [&](Event event) { return device_.seconds_between(kPassStart, event); };
  report.time_s = elapsed_s(end_of_stream(Stream::kCompute));
  for (int index = 0; time_steps && index < count; ++index) {
    const Step& step = steps[index];
    report.steps.push_back({world_.rank(), step.stream, pass, step.label,
                            elapsed_s(start_of_step(index)), elapsed_s(end_of_step(index)),
                            step.sent_bytes});
  }
  return report;
}

}  // namespace attn2d
