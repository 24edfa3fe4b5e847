#pragma once

#include "attn2d/sim/measurements/nccl_log.hpp"
#include "attn2d/sim/measurements/raw_run.hpp"

// Works out what a run did not say from the numbers that it printed. Runs must have a row, and
// every row a positive size and time.
namespace attn2d {

/// From the size over the count or, for an all-reduce, from busbw over algbw.
std::optional<int> ranks_implied_by_rows(const RawRun& run);

/// Throws InputError, with the reason alone, where it is not one of ours or cannot be told.
Pattern identify_pattern(const RawRun& run, int ranks, const std::string& file_name,
                         std::optional<Pattern> hint);

}  // namespace attn2d
