#pragma once

#include "attn2d/runtime/execute/tasks.hpp"

namespace attn2d {

/// The staging memory that write_collective needs.
std::int64_t staging_bytes(const Collective& collective, int rank, const Workload& workload);

/// Where one rank runs a collective.
struct CollectiveSite {
  int rank = 0;
  std::vector<PlacedBuffer> inputs, outputs;
  std::byte* staging = nullptr;
  bool transport_has_collectives = false;
};

/// Packs pieces into staging, moves them, and unpacks them. They move by the transport's own
/// collective where it has one and the pieces are equal, and else in the ring form of traffic.hpp.
void write_collective(const Collective& collective, const CollectiveSite& site, TaskWriter& writer);

}  // namespace attn2d
