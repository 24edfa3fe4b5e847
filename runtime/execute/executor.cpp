#include "attn2d/runtime/execute/executor.hpp"

#include <algorithm>
#include <set>
#include <utility>

#include "attn2d/kernels/cpu/elements.hpp"

namespace attn2d {
namespace {

// Events: the start and the end of a pass, and then two for each step.
constexpr Event kPassStart = 0;
constexpr Event kPassEnd = 1;
constexpr Event start_of_step(int index) { return 2 + 2 * index; }
constexpr Event end_of_step(int index) { return start_of_step(index) + 1; }

constexpr std::int64_t kPatternBytes = 1 << 20;

/// The allocations that transfers write.
std::set<int> inboxes_of(const lowered::RankPlan& plan) {
  std::set<int> inboxes;
  for (const lowered::Step& step : plan.steps) {
    if (!std::holds_alternative<lowered::Messages>(step.work) &&
        !std::holds_alternative<lowered::NativeCollective>(step.work)) {
      continue;
    }
    for (const lowered::Use& use : step.uses) {
      if (use.access == Access::kWrite) inboxes.insert(use.allocation);
    }
  }
  return inboxes;
}

}  // namespace

Executor::Executor(Device& device, const Program& program, const Workload& workload,
                   lowered::RankPlan plan, const lowered::Arena& arena,
                   const ExecutorSettings& settings)
    : device_(device),
      plan_(std::move(plan)),
      settings_(settings),
      memory_bytes_(arena.bytes + plan_.reserved_bytes),
      maker_(device, plan_, allocate(arena, workload.type), workload, settings.scale) {
  for (const lowered::Step& step : plan_.steps) {
    for (const Kernel& kernel : tasks_.emplace_back(maker_.task_of(step)).kernels) {
      device.prepare(step.stream, kernel);
    }
  }
  device.reserve_events(start_of_step(static_cast<int>(tasks_.size())));
  for (const Pass pass : {Pass::kForward, Pass::kBackward}) {
    for_each_operation(program, pass, [&](const Operation& operation) {
      operations_[static_cast<int>(pass)].push_back(
          {program.rank, operation.stream, pass, label_of(operation)});
    });
  }
}

void Executor::fill(std::byte* address, std::int64_t bytes, std::span<const std::byte> pattern) {
  for (std::int64_t done = 0; done < bytes; done += std::ssize(pattern)) {
    device_.upload(address + done, pattern.data(), std::min(std::ssize(pattern), bytes - done));
  }
}

std::vector<std::byte*> Executor::allocate(const lowered::Arena& arena, DataType type) {
  std::vector<std::int64_t> offsets = arena.offsets;
  std::int64_t bytes = arena.bytes;
  // Inboxes that nothing fills get memory of their own, to keep their random numbers: on zeros or
  // NaN a GPU draws less power, and runs faster than it would in a job.
  for (const int inbox : settings_.skips_transfers ? inboxes_of(plan_) : std::set<int>{}) {
    offsets[inbox] = std::exchange(bytes, bytes + plan_.allocations[inbox].bytes());
  }
  arena_ = device_.allocate(std::max(bytes, kDeviceAlignment));
  // All ones is NaN in every element type.
  std::vector<std::byte> pattern(std::min(bytes, kPatternBytes), std::byte{0xff});
  if (settings_.poison) fill(arena_.get(), bytes, pattern);
  if (settings_.skips_transfers) {
    std::vector<float> values(pattern.size() / element_bytes(type));
    seeded_inputs(0)(Tensor::kK, {}, values);
    cpu::from_floats(values.data(), std::ssize(values), type, pattern.data());
    fill(arena_.get() + arena.bytes, bytes - arena.bytes, pattern);
  }
  std::vector<std::byte*> addresses;
  addresses.reserve(offsets.size());
  for (const std::int64_t offset : offsets) addresses.push_back(arena_.get() + offset);
  return addresses;
}

std::vector<StreamGroup> Executor::groups() const {
  std::vector<StreamGroup> groups;
  for (std::size_t index = 0; index < tasks_.size() && !settings_.skips_transfers; ++index) {
    const Task& task = tasks_[index];
    if (task.exchanges() || !task.tensors.empty()) {
      groups.push_back({plan_.steps[index].stream, task.group});
    }
  }
  return groups;
}

bool Executor::shares_memory(int allocation) const {
  const auto end_of = [&](int index) {
    return maker_.address_of(index) + plan_.allocations[index].bytes();
  };
  for (int other = 0; other < std::ssize(plan_.allocations); ++other) {
    if (other != allocation && plan_.allocations[other].born != lowered::kNone &&
        std::max(maker_.address_of(other), maker_.address_of(allocation)) <
            std::min(end_of(other), end_of(allocation))) {
      return true;
    }
  }
  return false;
}

void Executor::load_inputs(const InputSource& source) {
  for (const auto& [buffer, allocation] : plan_.inputs) {
    std::byte* const address = maker_.address_of(allocation);
    upload_input(device_, {buffer, address}, source);
    if (!shares_memory(allocation)) continue;
    const bool forward = plan_.allocations[allocation].born < 2 * plan_.forward_steps;
    SavedInput& saved =
        saved_inputs_.emplace_back(SavedInput{forward ? Pass::kForward : Pass::kBackward, address,
                                              std::vector<std::byte>(buffer.bytes())});
    device_.download(saved.bytes.data(), address, buffer.bytes());
  }
}

void Executor::restore_inputs(Pass pass) {
  for (const SavedInput& input : saved_inputs_) {
    if (input.pass == pass)
      device_.upload(input.address, input.bytes.data(), std::ssize(input.bytes));
  }
}

std::vector<PlacedBuffer> Executor::outputs_after(Pass pass) const {
  std::vector<PlacedBuffer> outputs;
  for (const auto& [buffer, allocation] : plan_.outputs) {
    const bool forward = plan_.allocations[allocation].dies <= 2 * plan_.forward_steps;
    if (forward == (pass == Pass::kForward))
      outputs.push_back({buffer, maker_.address_of(allocation)});
  }
  return outputs;
}

Interval Executor::steps_of(Pass pass) const {
  if (pass == Pass::kForward) return {0, plan_.forward_steps};
  return {plan_.forward_steps, std::ssize(plan_.steps)};
}

void Executor::queue(int index, Pass pass, Transport& transport, bool traced) {
  const lowered::Step& step = plan_.steps[index];
  const Task& task = tasks_[index];
  for (const int earlier : step.waits) {
    if (earlier != kNoOperation) device_.wait(step.stream, end_of_step(earlier));
  }
  if (traced) device_.record(step.stream, start_of_step(index));
  if (!std::holds_alternative<lowered::Barrier>(step.work)) {
    device_.begin_range(operations_[static_cast<int>(pass)].at(step.operation).label);
    for (const Kernel& kernel : task.kernels) device_.launch(step.stream, kernel);
    const StreamGroup where{step.stream, task.group};
    if (!settings_.skips_transfers) {
      if (task.exchanges()) transport.exchange(where, task.sends, task.receives);
      if (!task.tensors.empty()) transport.collective(where, task.kind, task.tensors);
    }
    device_.end_range();
  }
  if (traced || step.awaited) device_.record(step.stream, end_of_step(index));
}

PassReport Executor::run(Pass pass, Transport& transport, bool traced) {
  PassReport report;
  const Interval steps = steps_of(pass);
  transport.line_up();
  device_.record(Stream::kCompute, kPassStart);
  for (auto index = static_cast<int>(steps.begin); index < steps.end; ++index) {
    queue(index, pass, transport, traced);
    const Task& task = tasks_[index];
    report.kernel_calls += task.attends ? 1 : 0;
    for (const Message& send : task.sends) report.sent_bytes += send.bytes;
    if (!task.tensors.empty()) report.sent_bytes += plan_.steps[index].sent_bytes;
  }
  device_.record(Stream::kCompute, kPassEnd);
  transport.finish();
  report.time_s = device_.seconds_between(kPassStart, kPassEnd);
  if (traced) report.trace = read_trace(pass);
  return report;
}

/// An event for each operation, over its steps. Kernels that an operation makes another stream run,
/// to ready what it sends, have their own.
std::vector<TraceEvent> Executor::read_trace(Pass pass) {
  std::vector<TraceEvent> events;
  std::array<double, kStreamCount> free_at_s{};
  // The first and the last step are barriers.
  auto index = static_cast<int>(steps_of(pass).begin) + 1;
  int number = 0;
  for (TraceEvent operation : operations_[static_cast<int>(pass)]) {
    std::optional<double> start_s;
    for (; index + 1 < steps_of(pass).end && plan_.steps[index].operation == number; ++index) {
      const lowered::Step& step = plan_.steps[index];
      const double step_start_s = device_.seconds_between(kPassStart, start_of_step(index));
      double& end_s = free_at_s[static_cast<int>(step.stream)];
      end_s = device_.seconds_between(kPassStart, end_of_step(index));
      if (step.stream == operation.stream) {
        start_s = start_s.value_or(step_start_s);
        operation.sent_bytes += step.sent_bytes;
      } else {
        events.push_back({operation.rank, step.stream, pass, "combine", step_start_s, end_s});
      }
    }
    operation.end_s = free_at_s[static_cast<int>(operation.stream)];
    operation.start_s = start_s.value_or(operation.end_s);
    events.push_back(std::move(operation));
    ++number;
  }
  return events;
}

}  // namespace attn2d
