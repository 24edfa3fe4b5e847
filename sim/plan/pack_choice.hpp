#pragma once

#include <array>
#include <string>
#include <vector>

#include "attn2d/schedule/program.hpp"
#include "attn2d/topologies/topology.hpp"

// The choice of a setting for each pack of a job. A search takes seconds and a new pack has a
// millisecond. So one search simulates a few settings on sample packs, from nearly one document to
// hundreds, and a new pack's times are interpolated between those.
namespace attn2d {

/// Logarithms: of the tokens, the keys that one sees on average, the longest document, and a root
/// of the number of documents, which matters less.
using PackTraits = std::array<double, 4>;

struct PackChoices {
  std::vector<std::string> specs;
  std::vector<PackTraits> samples;
  /// [spec][sample]: the logarithm of its time over that of the sample's fastest.
  std::vector<std::vector<double>> lags;
};

struct PackDemands {
  /// If set, tokens must lie as under this spec.
  std::string shards_like;
  /// Documents are to be cut seldom, since a recurrent layer sends a state across each cut.
  bool long_runs = false;
  /// Specs whose communicators may be connected already. They are preferred.
  std::vector<std::string> in_use;
};

/// For packs of two documents or more, whose lengths round up to the same power of two as the
/// workload's. Its own documents do not matter.
PackChoices search_pack_choices(const Topology& topology, const Workload& workload,
                                const PackDemands& demands);

/// Their specs, with the likely fastest for this pack first.
std::vector<std::string> ranked_for_pack(const PackChoices& choices, const Workload& pack);

}  // namespace attn2d
