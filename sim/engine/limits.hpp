#pragma once

#include <cstdint>

#include "attn2d/sim/engine/simulate.hpp"

namespace attn2d {

inline constexpr std::int64_t kMaxSimulatedGpus = std::int64_t{1} << 17;
/// Operations of all ranks that are simulated one by one.
inline constexpr std::int64_t kMaxSimulatedOperations = 60'000'000;
/// For the exact engine, where each step of a collective counts.
inline constexpr std::int64_t kMaxExactMessages = 100'000'000;
/// Messages of one all-to-all, over all its groups.
inline constexpr std::int64_t kMaxAllToAllMessages = 10'000'000;
inline constexpr std::int64_t kMaxTimelineEvents = 2'000'000;

/// Throws InputError for a run past these limits or the free memory. It reads one rank's program,
/// so a command can call it for every run before it starts any.
void check_limits(const Schedule& schedule, const SimulationOptions& options);
void check_limits(const CollectiveRun& run, Engine engine);

}  // namespace attn2d
