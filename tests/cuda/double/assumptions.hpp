#pragma once

#include <cstdint>
#include <map>
#include <utility>
#include <vector>

#include "attn2d/schedule/program.hpp"

namespace attn2d::emulator {

/// The communicators on which the simulator takes schedules to run, and what each rank sends on
/// each. NCCL shares its channels out by a communicator's size, so a run on others would measure
/// something that was not predicted. Rank r has GPU r.
class AssumedCommunicators {
 public:
  using Members = std::vector<int>;

  /// For one run of each pass.
  void add(const Schedule& schedule);

  // These throw Violation, once a schedule has been added.
  void require_known(const Members& members) const;
  void spend(int gpu, const Members& members, std::int64_t bytes);

 private:
  std::map<Members, std::map<int, std::int64_t>> bytes_left_;  ///< by GPU
};

}  // namespace attn2d::emulator
