#include "attn2d/sim/simgrid/platform_reader.hpp"

#include <fmt/core.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>
#include <xbt/log.h>

#include <algorithm>
#include <cmath>
#include <simgrid/s4u/Engine.hpp>
#include <simgrid/s4u/Host.hpp>
#include <simgrid/s4u/Link.hpp>
#include <unordered_map>
#include <unordered_set>

#include "attn2d/sim/engine/platform_file.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/text.hpp"

namespace attn2d {
namespace {

using simgrid::s4u::Host;
using simgrid::s4u::Link;

constexpr rlim_t kMaxPlatformSeconds = 30;

class RouteCollector {
 public:
  explicit RouteCollector(RouteTable& table) : table_(table) { table.route_begin.push_back(0); }

  void add(const Host* from, const Host* to) {
    std::vector<Link*> links;
    double latency_s = 0;
    if (from != to) {
      from->route_to(to, links, &latency_s);
      if (links.empty() || !(latency_s >= 0) || std::isinf(latency_s)) {
        throw InputError(fmt::format("no route with links and a valid latency leads from {} to {}",
                                     quote(from->get_name()), quote(to->get_name())));
      }
    }
    add_links(links);
    table_.route_begin.push_back(static_cast<int>(table_.route_links.size()));
    table_.route_latency_s.push_back(latency_s);
  }

 private:
  /// A FATPIPE link is not shared, so where it is the narrowest the route gets one of its own.
  void add_links(const std::vector<Link*>& links) {
    for (const Link* link : links) {
      if (!(link->get_bandwidth() > 0) || link->get_sharing_policy() == Link::SharingPolicy::WIFI) {
        throw InputError(fmt::format("link {} must be wired and have a bandwidth above 0",
                                     quote(link->get_name())));
      }
      if (!link->is_shared()) continue;
      const auto [number, is_new] = numbers_.try_emplace(link, table_.link_names.size());
      if (is_new) list(link);
      table_.route_links.push_back(number->second);
    }
    const auto narrowest = std::ranges::min_element(links, {}, [](const Link* link) {
      return std::pair(link->get_bandwidth(), !link->is_shared());
    });
    if (narrowest != links.end() && !(*narrowest)->is_shared()) {
      table_.route_links.push_back(static_cast<int>(table_.link_names.size()));
      list(*narrowest);
    }
  }

  void list(const Link* link) {
    table_.link_names.push_back(printable(link->get_name()));
    table_.link_bytes_per_s.push_back(link->get_bandwidth());
  }

  RouteTable& table_;
  std::unordered_map<const Link*, int> numbers_;
};

std::vector<const Host*> parse_hosts(const std::string& path) {
  std::vector<const Host*> hosts;
  std::unordered_set<const Link*> links;
  const simgrid::s4u::Engine& engine = *new simgrid::s4u::Engine("attn2dsim");  // never destroyed
  xbt_log_control_set("root.threshold:error root.fmt:%m%n");
  Host::on_creation_cb([&](const Host& host) {
    // A host in a cluster is announced twice.
    if (std::ranges::count(hosts, &host) == 0) hosts.push_back(&host);
    if (std::ssize(hosts) <= kMaxPlatformHosts) return;
    throw InputError(fmt::format("it has more than {} hosts, the limit", kMaxPlatformHosts));
  });
  Link::on_creation_cb([&](const Link& link) {
    links.insert(&link);
    if (std::ssize(links) <= kMaxPlatformLinks) return;
    throw InputError(fmt::format("it has more than {} links, the limit", kMaxPlatformLinks));
  });
  engine.load_platform(path);
  engine.seal_platform();
  if (hosts.empty()) throw InputError("it has no hosts");
  return hosts;
}

}  // namespace

Platform read_platform(const std::string& xml) {
  const rlimit no_core{0, 0}, deadline{kMaxPlatformSeconds, kMaxPlatformSeconds + 1};
  setrlimit(RLIMIT_CORE, &no_core);
  setrlimit(RLIMIT_CPU, &deadline);
  const int copy = memfd_create("attn2d", 0);
  if (write(copy, xml.data(), xml.size()) != std::ssize(xml) || dup2(copy, STDIN_FILENO) < 0) {
    throw RunError("cannot make a file in memory for SimGrid's parser");
  }
  const std::vector<const Host*> hosts = parse_hosts(std::string(kPlatformPath));
  Platform platform;
  platform.routes.hosts = static_cast<int>(hosts.size());
  RouteCollector routes(platform.routes);
  for (const Host* from : hosts) {
    if (!(from->get_speed() > 0) || std::isinf(from->get_speed())) {
      throw InputError(fmt::format("host {} needs a speed above 0", quote(from->get_name())));
    }
    platform.host_flops_per_s.push_back(from->get_speed() * from->get_core_count());
    for (const Host* to : hosts) routes.add(from, to);
  }
  return platform;
}

}  // namespace attn2d
