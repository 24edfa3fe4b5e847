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
  const std::vector<std::string> known(kPatternNames.begin(), kPatternNames.end());
  if (const auto index = find_name(name, known)) return static_cast<Pattern>(*index);
  throw InputError(unknown_name_message("collective", name, known));
}

}  // namespace attn2d
