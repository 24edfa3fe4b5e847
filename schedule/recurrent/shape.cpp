#include "attn2d/schedule/recurrent/shape.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <string>
#include <vector>

#include "attn2d/support/errors.hpp"
#include "attn2d/support/names.hpp"

namespace attn2d::recurrent {
namespace {

constexpr std::array kWays{"summaries", "heads"};
constexpr std::array kRules{"none", "mamba2", "delta", "kda"};

std::size_t index_of(std::string_view kind, std::string_view name,
                     const std::vector<std::string>& known) {
  if (const auto index = find_name(name, known)) return *index;
  throw InputError(unknown_name_message(kind, name, known));
}

}  // namespace

const char* name_of(Way way) { return kWays.at(static_cast<std::size_t>(way)); }

Way parse_way(std::string_view name) {
  return static_cast<Way>(index_of("way", name, {kWays.begin(), kWays.end()}));
}

Rule parse_rule(std::string_view name) {
  return static_cast<Rule>(index_of("rule", name, {kRules.begin(), kRules.end()}));
}

void validate(const Shape& shape) {
  if (shape.conv_width < 1 || shape.conv_channels < 0 || shape.hidden < 0) {
    throw InputError(fmt::format(
        "conv_width is {}, conv_channels {} and hidden {}; they must be at least 1, 0 and 0",
        shape.conv_width, shape.conv_channels, shape.hidden));
  }
  if (shape.rule == Rule::kNone) return;
  if (std::min({shape.heads, shape.key_heads, shape.key_dim, shape.value_dim}) < 1 ||
      shape.heads % shape.key_heads != 0) {
    throw InputError(fmt::format(
        "heads is {}, key_heads {}, key_dim {} and value_dim {}; all must be positive, and "
        "key_heads must divide heads",
        shape.heads, shape.key_heads, shape.key_dim, shape.value_dim));
  }
}

}  // namespace attn2d::recurrent
