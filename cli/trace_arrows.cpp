#include "attn2d/cli/trace_arrows.hpp"

#include <algorithm>
#include <map>
#include <string>
#include <tuple>
#include <variant>

#include "attn2d/schedule/program/traffic.hpp"

namespace attn2d {
namespace {

/// Messages match in order for each sender, receiver and stream, so whichever end comes first
/// starts an arrow and the other completes it.
class ArrowMatcher {
 public:
  explicit ArrowMatcher(const Workload& workload) : workload_(workload) {}

  void add(const Operation& operation, const TraceEvent& event) {
    if (const auto* exchange = std::get_if<Exchange>(&operation.action)) {
      for (const Transfer& send : exchange->sends) add_send(event, send.peer, send.buffer.bytes());
      for (const Transfer& receive : exchange->receives) add_receive(event, receive.peer);
      return;
    }
    const auto& collective = std::get<Collective>(operation.action);
    const RankGroup& group = collective.group;
    const int self = group.member_of(event.rank);
    const bool direct = collective.kind == CollectiveKind::kAllToAll;
    for (int distance = 1; distance < (direct ? group.size : 2); ++distance) {
      const int to = (self + distance) % group.size;
      add_send(event, group.rank(to),
               direct ? piece_bytes(collective, self, to, workload_) : event.sent_bytes);
      add_receive(event, group.rank((self + group.size - distance) % group.size));
    }
  }

  std::size_t size() const { return size_; }

  std::vector<TraceArrow> arrows() const {
    std::vector<TraceArrow> arrows;
    for (const auto& entry : routes_) {
      for (const TraceArrow& arrow : entry.second.arrows) {
        if (arrow.bytes > 0 && arrow.receive != nullptr) arrows.push_back(arrow);
      }
    }
    return arrows;
  }

 private:
  struct Route {
    std::vector<TraceArrow> arrows;
    std::size_t sent = 0, received = 0;
  };

  TraceArrow& arrow_at(Route& route, std::size_t index) {
    if (index < route.arrows.size()) return route.arrows[index];
    ++size_;
    return route.arrows.emplace_back();
  }

  void add_send(const TraceEvent& event, int peer, std::int64_t bytes) {
    Route& route = routes_[{event.rank, peer, event.stream}];
    TraceArrow& arrow = arrow_at(route, route.sent++);
    arrow.send = &event;
    arrow.bytes = bytes;
  }

  void add_receive(const TraceEvent& event, int peer) {
    Route& route = routes_[{peer, event.rank, event.stream}];
    arrow_at(route, route.received++).receive = &event;
  }

  const Workload& workload_;
  std::map<std::tuple<int, int, Stream>, Route> routes_;
  std::size_t size_ = 0;
};

}  // namespace

std::optional<std::vector<TraceArrow>> trace_arrows(const Schedule& schedule,
                                                    std::span<const TraceEvent> events) {
  std::map<int, std::vector<const TraceEvent*>> events_of_rank;
  for (const TraceEvent& event : events) events_of_rank[event.rank].push_back(&event);

  ArrowMatcher matcher(schedule.workload);
  for (const auto& entry : events_of_rank) {
    const std::vector<const TraceEvent*>& own = entry.second;
    const Program program = schedule.program(entry.first);
    auto next = own.begin();
    for (const Pass pass : {Pass::kForward, Pass::kBackward}) {
      for_each_operation(program, pass, [&](const Operation& operation) {
        if (!std::holds_alternative<Exchange>(operation.action) &&
            !std::holds_alternative<Collective>(operation.action)) {
          return;
        }
        const std::string label = label_of(operation);
        next = std::find_if(next, own.end(), [&](const TraceEvent* event) {
          return event->pass == pass && event->label == label;
        });
        if (next != own.end()) matcher.add(operation, **next++);
      });
    }
    if (matcher.size() > kMaxTraceArrows) return std::nullopt;
  }
  return matcher.arrows();
}

}  // namespace attn2d
