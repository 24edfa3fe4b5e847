#include "cuda/double/assumptions.hpp"

#include <optional>

#include "attn2d/schedule/program/traffic.hpp"
#include "cuda/double/machine.hpp"

namespace attn2d::emulator {
namespace {

AssumedCommunicators::Members members_of(const RankGroup& group) {
  AssumedCommunicators::Members members(group.size);
  for (int member = 0; member < group.size; ++member) members[member] = group.rank(member);
  return members;
}

std::optional<RankGroup> simulated_group(const Action& action, const RankGroup& job) {
  if (const auto* collective = std::get_if<Collective>(&action)) {
    return collective->on_job_communicator ? job : collective->group;
  }
  const auto* exchange = std::get_if<Exchange>(&action);
  if (exchange == nullptr) return std::nullopt;
  return exchange->group.size > 1 ? exchange->group : job;
}

}  // namespace

void AssumedCommunicators::add(const Schedule& schedule) {
  const RankGroup job{0, 1, schedule.workload.ranks};
  // For the barrier before each pass.
  bytes_left_.try_emplace(members_of(job));
  for (int rank = 0; rank < job.size; ++rank) {
    const Program program = schedule.program(rank);
    for (const Pass pass : {Pass::kForward, Pass::kBackward}) {
      for_each_operation(program, pass, [&](const Operation& operation) {
        const std::optional<RankGroup> group = simulated_group(operation.action, job);
        if (!group) return;
        bytes_left_[members_of(*group)][rank] += sent_bytes(operation, rank, schedule.workload);
      });
    }
  }
}

void AssumedCommunicators::require_known(const Members& members) const {
  insist(bytes_left_.empty() || bytes_left_.contains(members),
         "a communicator that the simulator does not assume");
}

void AssumedCommunicators::spend(int gpu, const Members& members, std::int64_t bytes) {
  if (bytes_left_.empty()) return;
  require_known(members);
  std::int64_t& left = bytes_left_[members][gpu];
  left -= bytes;
  insist(left >= 0, "more bytes on a communicator than the simulator assumes");
}

}  // namespace attn2d::emulator
