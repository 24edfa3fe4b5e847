#include "attn2d/sim/engine/analytic.hpp"

#include <algorithm>
#include <set>

#include "attn2d/sim/engine/link_loads.hpp"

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

std::set<int> representative_nodes(const Network& network, const Workload& workload) {
  constexpr int kSmallJobGpus = 32;
  constexpr int kNodesForDocuments = 256;  // any rank may be the busiest
  const NetworkSpec& spec = network.topology().network;
  const int nodes = network.nodes();
  int count = workload.mask.document_ends().empty() ? 0 : std::min(nodes, kNodesForDocuments);
  if (spec.fabric != Fabric::kSwitch || spec.routes || network.gpus() <= kSmallJobGpus) {
    count = nodes;
  }

  // Masks load the two ends most and least. The third node is on no grid's diagonal.
  std::set<int> chosen = {0, nodes * 2 / 5, nodes - 1};
  for (int index = 0; index < count; ++index) chosen.insert(1LL * index * nodes / count);
  for (const Straggler& straggler : network.topology().stragglers) {
    if (straggler.gpu < network.gpus()) chosen.insert(network.node_of(straggler.gpu));
  }
  return chosen;
}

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

std::vector<int> representative_gpus(const Network& network, const Workload& workload) {
  std::vector<int> gpus;
  for (const int node : representative_nodes(network, workload)) {
    const int end = std::min(network.gpus(), (node + 1) * network.gpus_per_node());
    for (int gpu = node * network.gpus_per_node(); gpu < end; ++gpu) gpus.push_back(gpu);
  }
  return gpus;
}

}  // namespace attn2d
