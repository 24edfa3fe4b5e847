#include "attn2d/runtime/world.hpp"

#include <fmt/core.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <map>

namespace attn2d {
namespace {

/// A string that is sent to a peer, or filled by one.
struct Parcel {
  int peer;
  std::string* bytes;
};

void exchange_strings(World& world, const std::vector<Parcel>& out, const std::vector<Parcel>& in) {
  std::vector<std::int64_t> out_sizes(out.size());
  std::vector<std::int64_t> in_sizes(in.size());
  std::vector<Message> sends;
  std::vector<Message> receives;
  for (std::size_t i = 0; i < out.size(); ++i) {
    out_sizes[i] = std::ssize(*out[i].bytes);
    sends.push_back({out[i].peer, &out_sizes[i], sizeof(std::int64_t)});
  }
  for (std::size_t i = 0; i < in.size(); ++i) {
    receives.push_back({in[i].peer, &in_sizes[i], sizeof(std::int64_t)});
  }
  world.exchange(kControlChannel, sends, receives);

  sends.clear();
  receives.clear();
  for (std::size_t i = 0; i < out.size(); ++i) {
    if (out_sizes[i] > 0) sends.push_back({out[i].peer, out[i].bytes->data(), out_sizes[i]});
  }
  for (std::size_t i = 0; i < in.size(); ++i) {
    in[i].bytes->resize(in_sizes[i]);
    if (in_sizes[i] > 0) receives.push_back({in[i].peer, in[i].bytes->data(), in_sizes[i]});
  }
  world.exchange(kControlChannel, sends, receives);
}

std::vector<Parcel> parcels_of_others(const World& world, std::vector<std::string>& by_rank) {
  std::vector<Parcel> parcels;
  for (int peer = 0; peer < std::ssize(by_rank); ++peer) {
    if (peer != world.rank()) parcels.push_back({peer, &by_rank[peer]});
  }
  return parcels;
}

std::string host_name() {
  std::array<char, 256> name{};
  gethostname(name.data(), name.size() - 1);
  return name.data();
}

// The first byte of a rank's verdict in `agree`.
constexpr char kInfeasibleMark = 'f';
constexpr char kBadInputMark = 'i';
constexpr char kFailureMark = 'r';

std::string verdict_on(const std::function<void()>& step, const World& world) {
  try {
    step();
    return {};
  } catch (const Infeasible& error) {
    return kInfeasibleMark + std::string(error.what());
  } catch (const InputError& error) {
    return kBadInputMark + std::string(error.what());
  } catch (const std::bad_alloc&) {
    return fmt::format("{}rank {} is out of memory; lower --seq, --batch or --heads", kBadInputMark,
                       world.rank());
  } catch (const std::exception& error) {
    return fmt::format("{}rank {}: {}", kFailureMark, world.rank(), error.what());
  }
}

}  // namespace

std::chrono::steady_clock::time_point World::deadline() const {
  return std::chrono::steady_clock::now() + std::chrono::duration_cast<std::chrono::nanoseconds>(
                                                std::chrono::duration<double>(timeout_s_));
}

std::string World::timeout_message(const std::string& waiting_for) const {
  return fmt::format("rank {} waited {:g} s (--timeout) for {}", rank_, timeout_s_, waiting_for);
}

void barrier(World& world) {
  // Dissemination: after each round a rank has heard from twice as many others.
  char out = 0;
  char in = 0;
  const int size = world.size();
  for (int distance = 1; distance < size; distance *= 2) {
    const Message send{(world.rank() + distance) % size, &out, 1};
    const Message receive{(world.rank() - distance + size) % size, &in, 1};
    world.exchange(kControlChannel, {&send, 1}, {&receive, 1});
  }
}

std::string broadcast(World& world, std::string bytes) {
  const int rank = world.rank();
  for (int informed = 1; informed < world.size(); informed *= 2) {
    if (rank < informed && rank + informed < world.size()) {
      exchange_strings(world, {{rank + informed, &bytes}}, {});
    } else if (rank >= informed && rank < 2 * informed) {
      exchange_strings(world, {}, {{rank - informed, &bytes}});
    }
  }
  return bytes;
}

std::vector<std::string> gather(World& world, const std::string& bytes) {
  return all_to_all(world, {bytes});
}

std::vector<std::string> all_gather(World& world, const std::string& bytes) {
  std::string joined;
  for (const std::string& part : gather(world, bytes)) {
    const std::size_t size = part.size();
    append_values<std::size_t>(joined, {&size, 1});
    joined += part;
  }
  joined = broadcast(world, std::move(joined));

  std::vector<std::string> parts;
  for (std::string_view rest = joined; !rest.empty(); rest.remove_prefix(parts.back().size())) {
    const std::size_t size = take_values<std::size_t>(rest, 1)[0];
    parts.emplace_back(rest.substr(0, size));
  }
  return parts;
}

std::vector<std::string> all_to_all(World& world, std::vector<std::string> bytes) {
  const bool receives = world.rank() < std::ssize(bytes);
  std::vector<std::string> received(receives ? world.size() : 0);
  exchange_strings(world, parcels_of_others(world, bytes), parcels_of_others(world, received));
  if (receives) received[world.rank()] = std::move(bytes[world.rank()]);
  return received;
}

std::vector<double> largest_over_ranks(World& world, std::vector<double> values) {
  const std::vector<double> all = all_gather_values(world, values);
  for (std::size_t i = 0; i < all.size(); ++i) {
    double& largest = values[i % values.size()];
    largest = std::max(largest, all[i]);
  }
  return values;
}

void agree(World& world, const std::function<void()>& step) {
  const std::vector<std::string> verdicts = gather(world, verdict_on(step, world));
  const auto first = std::find_if(verdicts.begin(), verdicts.end(),
                                  [](const std::string& verdict) { return !verdict.empty(); });
  const std::string verdict = broadcast(world, first == verdicts.end() ? "" : *first);
  if (verdict.empty()) return;
  if (verdict[0] == kInfeasibleMark) throw Infeasible(verdict.substr(1));
  if (verdict[0] == kBadInputMark) throw InputError(verdict.substr(1));
  throw AgreedFailure(verdict.substr(1));
}

void on_rank_0(World& world, const std::function<void()>& step) {
  agree(world, [&] {
    if (world.rank() == 0) step();
  });
}

NodeLayout find_node_layout(World& world) {
  NodeLayout layout;
  std::map<std::string, int> node_of_host;
  for (const std::string& host : all_gather(world, host_name())) {
    const auto next_node = static_cast<int>(node_of_host.size());
    layout.node_of_rank.push_back(node_of_host.try_emplace(host, next_node).first->second);
  }
  const std::vector<int>& nodes = layout.node_of_rank;
  const int own = nodes[world.rank()];
  layout.nodes = static_cast<int>(node_of_host.size());
  layout.local_rank =
      static_cast<int>(std::count(nodes.begin(), nodes.begin() + world.rank(), own));
  layout.local_ranks = static_cast<int>(std::count(nodes.begin(), nodes.end(), own));

  const int run = world.size() / layout.nodes;
  bool equal_runs = true;
  for (int rank = 0; rank < world.size(); ++rank)
    equal_runs = equal_runs && nodes[rank] == rank / run;
  layout.ranks_per_node = equal_runs ? run : 1;
  return layout;
}

}  // namespace attn2d
