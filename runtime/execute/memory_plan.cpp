#include "attn2d/runtime/execute/memory_plan.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <string>
#include <unordered_set>

#include "attn2d/runtime/execute/collective_tasks.hpp"

namespace attn2d {
namespace {

/// Past any machine, and low enough that sums over slots and ranks stay within 64 bits.
constexpr double kLargestBufferBytes = 1e13;

struct SlotNeed {
  std::int64_t bytes = 0;
  std::array<bool, 2> in_pass{};
};

class MemorySurvey {
 public:
  MemorySurvey(const Program& program, const Workload& workload, const Device& device)
      : workload_(workload), device_(device), rank_(program.rank), slots_(program.slot_count) {}

  void note_buffer(const Buffer& buffer, Pass pass) {
    const double bytes = static_cast<double>(buffer.tokens.size()) * buffer.batch *
                         buffer.heads.size() * buffer.dim * element_bytes(buffer.type);
    if (bytes > kLargestBufferBytes) {
      throw Infeasible(fmt::format(
          "this run needs more than {:.0f} TB of memory for one tensor; lower --seq or --batch",
          kLargestBufferBytes / 1e12));
    }
    SlotNeed& slot = slots_.at(buffer.slot);
    slot.bytes = std::max(slot.bytes, aligned_for_device(buffer.bytes()));
    slot.in_pass[static_cast<int>(pass)] = true;
  }

  void note_operation(const Operation& operation, Pass pass) {
    std::int64_t rows = 0;
    std::string token_sets;
    for_each_buffer(operation, [&](const Buffer& buffer, Access) {
      note_buffer(buffer, pass);
      rows = std::max(rows, buffer.tokens.size());
      append_values(token_sets, buffer.tokens.progressions());
    });
    // Operations on the same tokens share their row tables, of which there are at most two.
    if (seen_token_sets_.insert(token_sets).second)
      table_bytes_ += 2 * rows * std::int64_t{sizeof(RowRange)};
    ++tasks_;
    if (const auto* forward = std::get_if<Attend>(&operation.action)) {
      note_workspace(forward->q, forward->k, forward->v, Pass::kForward);
    } else if (const auto* backward = std::get_if<AttendBackward>(&operation.action)) {
      note_workspace(backward->q, backward->k, backward->v, Pass::kBackward);
    } else if (const auto* collective = std::get_if<Collective>(&operation.action)) {
      std::int64_t& staging = staging_bytes_[static_cast<int>(operation.stream)];
      staging = std::max(staging, staging_bytes(*collective, rank_, workload_));
      tasks_ += 3 * std::ssize(collective->inputs) * collective->group.size;
    }
  }

  MemoryPlan plan() const {
    MemoryPlan plan;
    plan.slot_offsets.resize(slots_.size());
    std::int64_t shared_end = 0;
    for (int stream = 0; stream < kStreamCount; ++stream) {
      plan.staging_offsets[stream] = shared_end;
      shared_end += staging_bytes_[stream];
    }
    const auto place = [&](std::array<bool, 2> in_pass, std::int64_t offset) {
      for (std::size_t slot = 0; slot < slots_.size(); ++slot) {
        if (slots_[slot].in_pass != in_pass) continue;
        plan.slot_offsets[slot] = offset;
        offset += slots_[slot].bytes;
      }
      return offset;
    };
    shared_end = place({true, true}, shared_end);
    plan.arena_bytes = std::max(
        {kDeviceAlignment, place({true, false}, shared_end), place({false, true}, shared_end)});
    plan.other_device_bytes = table_bytes_ + workspace_bytes_;
    // Each task is held once in its step, and once more while it is queued.
    plan.host_bytes = 2 * tasks_ * std::int64_t{sizeof(Task)};
    return plan;
  }

 private:
  void note_workspace(const Buffer& q, const Buffer& k, const Buffer& v, Pass pass) {
    const AttentionInputs shapes{PlacedBuffer{q}.view(), PlacedBuffer{k}.view(),
                                 PlacedBuffer{v}.view(), workload_.group_size()};
    workspace_bytes_ = std::max(workspace_bytes_, device_.workspace_bytes(shapes, pass));
  }

  const Workload& workload_;
  const Device& device_;
  int rank_;
  std::vector<SlotNeed> slots_;
  std::array<std::int64_t, kStreamCount> staging_bytes_{};
  std::unordered_set<std::string> seen_token_sets_;
  std::int64_t table_bytes_ = 0;
  std::int64_t workspace_bytes_ = 0;
  std::int64_t tasks_ = 0;
};

}  // namespace

MemoryPlan plan_memory(const Program& program, const Workload& workload, const Device& device) {
  MemorySurvey survey(program, workload, device);
  for (const Pass pass : {Pass::kForward, Pass::kBackward}) {
    for (const Buffer& input : program.inputs) survey.note_buffer(input, pass);
    for (const Buffer& output : program.outputs) survey.note_buffer(output, pass);
    for_each_operation(program, pass,
                       [&](const Operation& operation) { survey.note_operation(operation, pass); });
  }
  return survey.plan();
}

}  // namespace attn2d
