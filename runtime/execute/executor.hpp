#pragma once

#include <array>
#include <string>
#include <vector>

#include "attn2d/cli/trace.hpp"
#include "attn2d/runtime/backend.hpp"
#include "attn2d/runtime/execute/memory_plan.hpp"
#include "attn2d/runtime/execute/tasks.hpp"
#include "attn2d/schedule/program/ordering.hpp"

namespace attn2d {

/// What one rank did in one pass.
struct PassReport {
  double time_s = 0;
  std::int64_t sent_bytes = 0;
  std::vector<TraceEvent> steps;  ///< if asked for; their times run from the start of this pass
};

/// Runs one rank's program on any back end. Everything is allocated and worked out when it is
/// made, so a pass only queues ready tasks.
class Executor {
 public:
  /// Called by all ranks together. `scale` multiplies the scores. With `poison`, memory starts as
  /// NaN, so that a read of something never written shows in the results.
  Executor(World& world, Backend& backend, const Program& program, const Workload& workload,
           const MemoryPlan& memory, double scale, bool poison = false);

  PlacedBuffer place(const Buffer& buffer) const;
  std::vector<PlacedBuffer> place(const Buffers& buffers) const;

  /// Called by all ranks together: a barrier, and then the pass. Timing each step costs a little.
  PassReport run(Pass pass, bool time_steps = false);

 private:
  struct Step {
    std::string label;
    Stream stream = Stream::kCompute;
    Waits waits{};
    bool awaited = false;  ///< by a step of another stream
    Tasks tasks;
    std::int64_t sent_bytes = 0;  ///< what the tasks hand to the transport
  };

  void fill_arena_with_nan();
  std::vector<Step> plan_steps(const Program& program, Pass pass);
  void write_tasks(const Operation& operation);
  void announce_groups();
  void queue(const Step& step, int index, bool timed);

  World& world_;
  Device& device_;
  Transport& transport_;
  MemoryPlan memory_;
  DeviceMemory arena_;
  TaskWriter writer_;
  std::array<std::vector<Step>, 2> steps_;  ///< by pass
};

}  // namespace attn2d
