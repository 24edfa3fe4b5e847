#pragma once

#include <functional>

#include "attn2d/runtime/world.hpp"

namespace attn2d {

/// Each rank needs several threads, so more than this belong in several processes.
inline constexpr int kMaxThreadRanks = 1024;

/// Runs `body` once for each rank, each on a thread of its own. Sends are unbuffered. The first
/// exception wakes the other ranks, and is thrown from here once they have ended.
void run_on_threads(int ranks, double timeout_s, const std::function<void(World&)>& body);

}  // namespace attn2d
