#include <array>
#include <cmath>
#include <utility>

#include "attn2d/support/units.hpp"
#include "fuzz.hpp"

/// The first byte picks a parser. What it accepts must be printed so that it reads it back.
void attn2d::fuzz_one(std::string_view input) {
  constexpr std::array kQuantities = {std::pair(&parse_bytes, &format_bytes),
                                      std::pair(&parse_bytes_per_s, &format_bits_per_s),
                                      std::pair(&parse_seconds, &format_seconds),
                                      std::pair(&parse_flops_per_s, &format_flops_per_s)};
  if (input.empty()) return;
  const std::size_t kind = static_cast<unsigned char>(input.front()) % (kQuantities.size() + 1);
  input.remove_prefix(1);
  if (kind == kQuantities.size()) {
    const std::int64_t count = parse_count(input);
    require(count >= 0 && parse_count(format_count(count)) == count);
    return;
  }
  const auto [parse, format] = kQuantities[kind];
  const double value = parse(input);
  require(std::isfinite(value) && value >= 0);
  require(std::abs(parse(format(value, 6)) - value) <= 1e-5 * value + 0.5);
}
