#include "attn2d/sim/simgrid/playback.hpp"

#include <simgrid/forward.h>
#include <simgrid/version.h>

#include <algorithm>
#include <cmath>
#include <deque>
#include <simgrid/kernel/Timer.hpp>
#include <simgrid/kernel/resource/Model.hpp>
#include <simgrid/kernel/routing/NetZoneImpl.hpp>
#include <simgrid/s4u/Comm.hpp>
#include <simgrid/s4u/Engine.hpp>
#include <simgrid/s4u/Host.hpp>
#include <unordered_map>

#include "attn2d/support/errors.hpp"

// All that depends on the version of SimGrid, from 3.30 to 4.x, is in this file.
namespace attn2d {
namespace {

namespace s4u = simgrid::s4u;
namespace resource = simgrid::kernel::resource;
namespace routing = simgrid::kernel::routing;

#if SIMGRID_VERSION >= 40000
s4u::Host* new_host(s4u::NetZone& zone, const std::string& name) {
  return zone.add_host(name, 1.0);
}
s4u::Link* new_link(s4u::NetZone& zone, const std::string& name, double bytes_per_s) {
  return zone.add_link(name, bytes_per_s);
}
#else
s4u::Host* new_host(s4u::NetZone& zone, const std::string& name) {
  return zone.create_host(name, 1.0);
}
s4u::Link* new_link(s4u::NetZone& zone, const std::string& name, double bytes_per_s) {
  return zone.create_link(name, bytes_per_s);
}
#endif

#if SIMGRID_VERSION >= 33400
constexpr const char* kWorkPrecision = "precision/work-amount:1e-9";
constexpr const char* kTimePrecision = "precision/timing:1e-12";
#else
constexpr const char* kWorkPrecision = "maxmin/precision:1e-9";
constexpr const char* kTimePrecision = "surf/precision:1e-12";
#endif

/// The default model adds TCP's corrections; this one is plain max-min sharing.
s4u::Engine& start_simgrid() {
  xbt_log_control_set("root.threshold:critical");
  s4u::Engine& engine = *new s4u::Engine("attn2dsim");  // lasts as long as the child process
  for (const char* setting : {"network/model:CM02", "network/crosstraffic:0", "network/TCP-gamma:0",
                              kWorkPrecision, kTimePrecision}) {
    s4u::Engine::set_config(setting);
  }
  return engine;
}

/// A zone names its network model too, but from 3.34 on by a type that no public header defines.
resource::Model& network_model_of(const s4u::Engine& engine) {
  for (resource::Model* model : engine.get_all_models()) {
    if (model->get_name().starts_with("Network")) return *model;
  }
  throw RunError(SIMGRID_VERSION_STRING " has no network model that attn2d knows");
}

/// Answers SimGrid's request for a route with that of the flow being started. SimGrid's own zones
/// tabulate routes between hosts, which is quadratic and cannot express folded links.
class FlowZone : public routing::NetZoneImpl {
 public:
  /// From 4.0 on the engine has a `root` of its own. Before, the first zone becomes the root.
  FlowZone(const TaskGraph& graph, const s4u::NetZone* root)
      : NetZoneImpl("cluster"), links_(graph.link_bytes_per_s.size(), nullptr) {
    if (root != nullptr) set_parent(root->get_impl());
    for (const int link : graph.hops) {
      if (links_[link] != nullptr) continue;
      const double bytes_per_s = std::min(graph.link_bytes_per_s[link], kFastestBytesPerS);
      links_[link] = new_link(*get_iface(), std::to_string(link), bytes_per_s)->get_impl();
    }
  }

  void route_next_flow_over(std::span<const int> route) { route_ = route; }

 private:
  static constexpr double kFastestBytesPerS = 1e24;  // SimGrid's solver cannot take infinity

  void get_local_route(const routing::NetPoint* /*from*/, const routing::NetPoint* /*to*/,
                       routing::Route* route, double* /*latency_s*/) override {
    for (const int link : route_) route->link_list_.push_back(links_[link]);
  }

  decltype(routing::Route::link_list_) links_;
  std::span<const int> route_;
};

/// Drives SimGrid from callbacks, with no actors. Latencies are timers, because SimGrid would share
/// a link in inverse proportion to them, as TCP does.
class SimgridCarrier : public Carrier {
 public:
  SimgridCarrier(const TaskGraph& graph, int max_rounds)
      : graph_(graph),
        max_rounds_(max_rounds),
        engine_(start_simgrid()),
        zone_(new FlowZone(graph, engine_.get_netzone_root())),  // the engine owns it
        sender_(new_host(*zone_->get_iface(), "sender")),
        receiver_(new_host(*zone_->get_iface(), "receiver")),
        network_model_(network_model_of(engine_)) {
    zone_->get_iface()->seal();
    launcher_ = s4u::Comm::sendto_init(sender_, receiver_);
    launcher_drops_actions_ = launcher_->get_impl() == nullptr;
    s4u::Engine::on_time_advance_cb([this](double /*elapsed_s*/) { collect_ended_flows(); });
  }

  double now_s() const override { return s4u::Engine::get_clock(); }

  void call_after(double seconds, Callback callback) override {
    simgrid::kernel::timer::Timer::set(now_s() + seconds, std::move(callback));
  }

  void carry(int meeting, Callback on_end) override {
    if (idle_.empty()) idle_.push_back(&passages_.emplace_back());
    Passage& passage = *idle_.back();
    idle_.pop_back();
    const Bundle& bundle = graph_.bundles[graph_.meetings[meeting].bundle];
    passage.flows = graph_.flows_of(bundle);
    passage.rounds_left = std::clamp(bundle.rounds, 1, max_rounds_);
    passage.scale = static_cast<double>(bundle.rounds) / passage.rounds_left;
    passage.on_end = std::move(on_end);
    start_round(passage);
  }

  void run() override { engine_.run(); }

 private:
  /// A meeting under way.
  struct Passage {
    std::span<const RoutedFlow> flows;
    int rounds_left = 0;
    double scale = 1;  ///< the rounds that one stands for
    std::size_t started_flows = 0;
    std::size_t open_flows = 0;
    Callback on_end;
  };

  void start_round(Passage& passage) {
    passage.started_flows = 0;
    const double latency_s = passage.flows.empty() ? 0 : passage.flows.front().latency_s;
    call_after(latency_s * passage.scale, [this, &passage] { start_due_flows(passage); });
  }

  void start_due_flows(Passage& passage) {
    const auto waiting = passage.flows.subspan(passage.started_flows);
    for (const RoutedFlow& flow : waiting) {
      if (const double later_s = flow.latency_s - waiting.front().latency_s; later_s > 0) {
        call_after(later_s * passage.scale, [this, &passage] { start_due_flows(passage); });
        return;
      }
      ++passage.started_flows;
      if (flow.bytes > 0) start_flow(passage, flow);
    }
    end_round_if_done(passage);
  }

  /// One Comm launches every flow, and hands its action over. SimGrid 3.32 searches a list of all
  /// live Comms whenever one ends, which made each flow 50 times dearer at 16,384 ranks. It also
  /// ignores set_rate() between hosts, so the cap goes on the action.
  void start_flow(Passage& passage, const RoutedFlow& flow) {
    zone_->route_next_flow_over(graph_.route_of(flow));
    launcher_->set_state(s4u::Activity::State::STARTING);
    launcher_->set_payload_size(std::ceil(flow.bytes * passage.scale * flow.count))->start();

    resource::Action& action = network_model_.get_started_action_set()->back();
    action.set_activity(nullptr);
    if (launcher_drops_actions_) action.ref();
    if (std::isfinite(flow.max_bytes_per_s)) action.set_bound(flow.max_bytes_per_s * flow.count);
    if (flow.count > 1) action.set_sharing_penalty(1.0 / flow.count);
    passages_by_action_.emplace(&action, &passage);
    ++passage.open_flows;
  }

  void collect_ended_flows() {
    while (resource::Action* action = network_model_.extract_done_action()) {
      Passage& passage = *passages_by_action_.extract(action).mapped();
      action->unref();
      --passage.open_flows;
      end_round_if_done(passage);
    }
  }

  void end_round_if_done(Passage& passage) {
    if (passage.open_flows > 0 || passage.started_flows < passage.flows.size()) return;
    if (--passage.rounds_left > 0) {
      start_round(passage);
      return;
    }
    passage.on_end();
    idle_.push_back(&passage);
  }

  const TaskGraph& graph_;
  int max_rounds_;
  s4u::Engine& engine_;
  FlowZone* zone_;
  s4u::Host* sender_;
  s4u::Host* receiver_;
  resource::Model& network_model_;
  s4u::CommPtr launcher_;
  /// In 3.30 a Comm makes its inner part anew at each start, and the old part releases its action.
  bool launcher_drops_actions_ = false;
  std::deque<Passage> passages_;
  std::vector<Passage*> idle_;
  std::unordered_map<const resource::Action*, Passage*> passages_by_action_;
};

}  // namespace

Playback play_on_simgrid(const TaskGraph& graph, int max_rounds) {
  // Never destroyed, like SimGrid's own state, to which it is tied: the process ends instead.
  return play(graph, *new SimgridCarrier(graph, max_rounds));
}

}  // namespace attn2d
