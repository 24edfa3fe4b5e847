#pragma once

#include <string>
#include <vector>

#include "attn2d/models/config.hpp"

namespace attn2d {

/// For a file that has been read to its end: sentences on a family that nobody has checked, and on
/// the keys that were not used although their names suggest a cost.
std::vector<std::string> doubts_about(Config& config);

}  // namespace attn2d
