#pragma once

#include <string>
#include <vector>

#include "attn2d/schedule/program.hpp"

namespace attn2d {

inline constexpr std::size_t kMaxListingLines = 1'000'000;

/// Appends a rank's operations for people to read, one a line, with what each waits for on other
/// streams. Throws InputError past kMaxListingLines.
void append_listing(const Schedule& schedule, int rank, std::vector<std::string>& lines);

}  // namespace attn2d
