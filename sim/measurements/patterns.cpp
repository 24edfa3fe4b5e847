#include "attn2d/sim/measurements/patterns.hpp"

#include <array>

#include "attn2d/support/errors.hpp"
#include "attn2d/support/names.hpp"

namespace attn2d {
namespace {

constexpr std::array kPatternNames{"send-recv", "all-gather", "reduce-scatter", "all-reduce",
                                   "all-to-all"};

}  // namespace

const char* name_of(Pattern pattern) { return kPatternNames.at(static_cast<std::size_t>(pattern)); }

Pattern parse_pattern(std::string_view name) {
  for (std::size_t index = 0; index < kPatternNames.size(); ++index) {
    if (lowercase(name) == kPatternNames[index]) return static_cast<Pattern>(index);
  }
  throw InputError(
      unknown_name_message("collective", name, {kPatternNames.begin(), kPatternNames.end()}));
}

}  // namespace attn2d
