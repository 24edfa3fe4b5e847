#pragma once

#include <functional>
#include <vector>

#include "attn2d/sim/engine/graph/task_graph.hpp"

namespace attn2d {

/// Keeps the time and moves the bytes: the part in which engines differ.
class Carrier {
 public:
  /// Lambdas that capture at most two words fit without an allocation.
  using Callback = std::function<void()>;

  virtual ~Carrier() = default;
  virtual double now_s() const = 0;
  virtual void call_after(double seconds, Callback callback) = 0;
  /// Runs a meeting's bundle from now. Never calls back before it returns.
  virtual void carry(int meeting, Callback on_end) = 0;
  /// Until nothing is left to do.
  virtual void run() = 0;
};

struct Playback {
  double end_s = 0;
  /// [rank x steps + step]: when the rank ended that step's last task; 0 if it has none.
  std::vector<double> step_end_s;
  /// One for each of the graph's notes.
  std::vector<TimeSpan> spans;
};
void fields_of(Playback& playback, auto&& visit) {
  visit(playback.end_s, playback.step_end_s, playback.spans);
}

/// Starts every task as soon as its stream and its waits allow. Throws RunError on a deadlock.
Playback play(const TaskGraph& graph, Carrier& carrier);

}  // namespace attn2d
