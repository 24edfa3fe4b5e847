#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "attn2d/schedule/program.hpp"
#include "attn2d/topologies/topology.hpp"

namespace attn2d {

inline constexpr int kMaxExportedRanks = 4096;
inline constexpr std::int64_t kMaxExportedTasks = 20'000'000;

/// A node of one rank's dependency graph.
struct ExportTask {
  enum class Kind : std::uint8_t { kCompute, kSend, kReceive };

  Kind kind = Kind::kCompute;
  std::string name;
  Stream stream = Stream::kCompute;
  double seconds = 0;  ///< of a computation
  int peer = 0;
  int tag = 0;  ///< used once between one sender and one receiver
  std::int64_t bytes = 0;
  std::vector<int> after;  ///< the earlier tasks that must end first
};

/// Both passes of one rank. Collectives become the sends of their ring form, and empty messages are
/// left out. A rank starts its backward pass when its own forward pass has ended.
std::vector<ExportTask> export_tasks(const Schedule& schedule, const Topology& topology, int rank);

/// Throws InputError past the limits above, judging all ranks by the first.
void check_export_size(const Schedule& schedule, const Topology& topology);

}  // namespace attn2d
