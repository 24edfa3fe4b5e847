#pragma once

#include <array>
#include <optional>
#include <vector>

#include "attn2d/cli/trace.hpp"
#include "attn2d/runtime/execute/inputs.hpp"
#include "attn2d/runtime/execute/tasks.hpp"
#include "attn2d/schedule/lower/arena.hpp"

namespace attn2d {

/// What one rank did in one pass.
struct PassReport {
  double time_s = 0;
  std::int64_t sent_bytes = 0;
  std::int64_t kernel_calls = 0;  ///< of attention
  std::vector<TraceEvent> trace;  ///< if asked for; its times run from the start of this pass
};

struct ExecutorSettings {
  double scale = 1;  ///< of the scores
  /// Memory starts as NaN, so that a read of something never written shows in the results.
  bool poison = false;
  /// For timing one rank alone. What it would receive is random, so its results mean nothing.
  bool skips_transfers = false;
};

/// Replays one rank's plan on any back end. Everything is allocated and worked out when it is
/// made, so a pass only queues ready tasks.
class Executor {
 public:
  Executor(Device& device, const Program& program, const Workload& workload, lowered::RankPlan plan,
           const lowered::Arena& arena, const ExecutorSettings& settings);

  /// The arena, and what the program reserves.
  std::int64_t memory_bytes() const { return memory_bytes_; }
  /// On which it transfers, with repeats.
  std::vector<StreamGroup> groups() const;

  void load_inputs(const InputSource& source);
  /// Call before each pass: it writes again those inputs whose memory has other uses too.
  void restore_inputs(Pass pass);
  /// Called by all ranks together. Tracing costs a little time.
  PassReport run(Pass pass, Transport& transport, bool traced = false);
  /// The results to fetch after this pass: no later one keeps them, if there is any.
  std::vector<PlacedBuffer> outputs_after(Pass pass) const;

 private:
  struct SavedInput {
    Pass pass;
    std::byte* address;
    std::vector<std::byte> bytes;
  };

  void fill(std::byte* address, std::int64_t bytes, std::span<const std::byte> pattern);
  std::vector<std::byte*> allocate(const lowered::Arena& arena, DataType type);
  bool shares_memory(int allocation) const;
  Interval steps_of(Pass pass) const;
  void queue(int index, Pass pass, Transport& transport, bool traced);
  std::vector<TraceEvent> read_trace(Pass pass);

  Device& device_;
  lowered::RankPlan plan_;
  ExecutorSettings settings_;
  std::int64_t memory_bytes_;
  DeviceMemory arena_;
  TaskMaker maker_;
  std::vector<Task> tasks_;                            ///< by step
  std::array<std::vector<TraceEvent>, 2> operations_;  ///< by pass; without times
  std::vector<SavedInput> saved_inputs_;
};

}  // namespace attn2d
