#pragma once

#include <cstdint>
#include <optional>
#include <string>

#include "attn2d/sim/packs/packs.hpp"

// Both throw InputError, with the file and the line, for what they cannot read.
namespace attn2d {

/// One pack a row of number_rows.hpp: its lengths, or its cu_seqlens. Each must have `seq` tokens,
/// where that is given.
PackSample read_packs(const std::string& path, std::optional<std::int64_t> seq);

/// Draws documents from a file of lengths, or from a histogram of rows low,high,count, and packs
/// them end to end. A document that overflows a pack is cut, and its rest opens the next.
PackSample draw_packs(const std::string& path, std::int64_t seq, int samples, std::uint64_t seed);

}  // namespace attn2d
