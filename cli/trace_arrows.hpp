#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <span>
#include <vector>

#include "attn2d/cli/trace.hpp"

namespace attn2d {

/// Some 100 MB of JSON.
inline constexpr std::size_t kMaxTraceArrows = 500'000;

/// One message, between the events of the operations that send and receive it.
struct TraceArrow {
  const TraceEvent* send = nullptr;
  const TraceEvent* receive = nullptr;
  std::int64_t bytes = 0;
};

/// The messages that are not empty, or nothing past kMaxTraceArrows. A ring collective has one from
/// each member to the next. The events of each rank must be in program order.
std::optional<std::vector<TraceArrow>> trace_arrows(const Schedule& schedule,
                                                    std::span<const TraceEvent> events);

}  // namespace attn2d
