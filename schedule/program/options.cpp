#include "attn2d/schedule/program/options.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <charconv>

#include "attn2d/schedule/program/workload.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/names.hpp"

namespace attn2d {
namespace {

/// 0 where the text is no whole number from 1 to kMaxRanks.
int parse_option_count(std::string_view text) {
  int value = 0;
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), value);
  const bool whole = error == std::errc() && end == text.data() + text.size();
  return whole && value >= 1 && value <= kMaxRanks ? value : 0;
}

}  // namespace

std::string to_string(GridShape shape) { return fmt::format("{}x{}", shape.rows, shape.columns); }

bool Options::has(std::string_view name) const {
  return std::any_of(entries_.begin(), entries_.end(),
                     [&](const auto& entry) { return entry.first == name; });
}

void Options::set(const std::string& name, const std::string& value) {
  std::erase_if(entries_, [&](const auto& entry) { return entry.first == name; });
  entries_.emplace_back(name, value);
}

void Options::set_default(const std::string& name, const std::string& value) {
  if (!has(name)) entries_.emplace_back(name, value);
}

const std::string& Options::text(std::string_view name) const {
  for (const auto& entry : entries_) {
    if (entry.first == name) return entry.second;
  }
  throw std::logic_error(fmt::format("option '{}' is read but was never set", name));
}

int Options::count(std::string_view name) const {
  const int value = parse_option_count(text(name));
  if (value == 0) {
    throw InputError(fmt::format("option {}={:.40}: expected a whole number from 1 to {}", name,
                                 text(name), kMaxRanks));
  }
  return value;
}

GridShape Options::shape(std::string_view name) const {
  const std::vector<std::string> sides = split(text(name), 'x');
  const GridShape parsed{parse_option_count(sides.front()), parse_option_count(sides.back())};
  if (sides.size() != 2 || parsed.size() == 0) {
    throw InputError(
        fmt::format("option {}={:.40}: expected ROWSxCOLUMNS, each from 1 to {}, as "
                    "in {}=4x2",
                    name, text(name), kMaxRanks, name));
  }
  return parsed;
}

}  // namespace attn2d
