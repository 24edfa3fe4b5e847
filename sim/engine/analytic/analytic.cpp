#include "attn2d/sim/engine/analytic/analytic.hpp"

#include <algorithm>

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
    ends_.push_back({now_s_ + seconds, std::move(callback)});
    std::ranges::push_heap(ends_, std::greater(), &End::time_s);
  }

  void carry(int meeting, Callback on_end) override {
    meeting_spans_[meeting] = {now_s_, now_s_ + meeting_seconds_[meeting]};
    call_after(meeting_seconds_[meeting], std::move(on_end));
  }

  void run() override {
    while (!ends_.empty()) {
      std::ranges::pop_heap(ends_, std::greater(), &End::time_s);
      const End end = std::move(ends_.back());
      ends_.pop_back();
      now_s_ = end.time_s;
      end.callback();
    }
  }

 private:
  struct End {
    double time_s = 0;
    Callback callback;
  };

  std::vector<double> meeting_seconds_;
  std::vector<TimeSpan> meeting_spans_;
  std::vector<End> ends_;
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
