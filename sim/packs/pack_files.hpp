#pragma once

#include <cstdint>
#include <optional>

#include "attn2d/sim/packs/packs.hpp"
#include "attn2d/sim/packs/table_file.hpp"

// Both throw InputError, with the file and the place in it, for what they cannot read.
namespace attn2d {

/// Packs, as lengths or cu_seqlens. Each must have `seq` tokens, where that is given.
PackSample read_packs(const DataFile& file, std::optional<std::int64_t> seq);

/// Draws documents from a file of lengths or a histogram, and packs them end to end. A document
/// that overflows a pack is cut, and its rest opens the next.
PackSample draw_packs(const DataFile& file, std::int64_t seq, int samples, std::uint64_t seed);

}  // namespace attn2d
