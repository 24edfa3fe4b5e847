#include "attn2d/sim/engine/analytic/analytic.hpp"

#include <map>

#include "attn2d/sim/engine/graph/link_loads.hpp"

namespace attn2d {
namespace {

/// Every duration is known beforehand, so visiting tasks by their ends finds the longest path.
class FixedTimeCarrier : public Carrier {
 public:
  explicit FixedTimeCarrier(std::vector<double> meeting_seconds)
      : meeting_seconds_(std::move(meeting_seconds)), meeting_spans_(meeting_seconds_.size()) {}

  std::span<const TimeSpan> meeting_spans() const { return meeting_spans_; }

  double now_s() const override { return now_s_; }

  void call_after(double seconds, Callback callback) override {
    // Ranks in step end together, and then share one place in the queue.
    const double end_s = now_s_ + seconds;
    if (latest_ == ends_.end() || latest_->first != end_s) latest_ = ends_.try_emplace(end_s).first;
    latest_->second.push_back(std::move(callback));
  }

  void carry(int meeting, Callback on_end) override {
    meeting_spans_[meeting] = {now_s_, now_s_ + meeting_seconds_[meeting]};
    call_after(meeting_seconds_[meeting], std::move(on_end));
  }

  void run() override {
    while (!ends_.empty()) {
      const auto due = ends_.extract(ends_.begin());
      latest_ = ends_.end();
      now_s_ = due.key();
      for (const Callback& callback : due.mapped()) callback();
    }
  }

 private:
  using Ends = std::map<double, std::vector<Callback>>;

  std::vector<double> meeting_seconds_;
  std::vector<TimeSpan> meeting_spans_;
  Ends ends_;
  Ends::iterator latest_ = ends_.end();
  double now_s_ = 0;
};

}  // namespace

Playback longest_path(const TaskGraph& graph) {
  StaticLoads loads(graph);
  if (loads.streams_share_links()) {
    FixedTimeCarrier rehearsal(loads.meeting_seconds());
    play(graph, rehearsal);
    loads.add_overlaps(rehearsal.meeting_spans());
  }
  FixedTimeCarrier carrier(loads.meeting_seconds());
  return play(graph, carrier);
}

}  // namespace attn2d
