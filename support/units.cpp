#include "attn2d/support/units.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <bit>
#include <charconv>
#include <cmath>
#include <initializer_list>
#include <utility>

#include "attn2d/support/errors.hpp"
#include "attn2d/support/names.hpp"
#include "attn2d/support/text.hpp"
#include "attn2d/support/warnings.hpp"

namespace attn2d {
namespace {

/// Far past any real quantity, and far from overflow in products of a few of them.
constexpr double kLargestQuantity = 1e30;
/// Every whole number up to here is exact in a double.
constexpr double kLargestCount = 0x1p53;

/// A number and the unit after it, which the readers below take apart.
class Quantity {
 public:
  Quantity(std::string_view text, std::string_view expected) : text_(text), expected_(expected) {
    std::string plain(trim(text));
    // No-break spaces come with text that is pasted from a datasheet.
    for (const std::string_view ignored : {"_", "\u00A0", "\u202F"}) erase_all(plain, ignored);
    if (plain.starts_with('-')) refuse("is negative");
    if (plain.find(',') != std::string::npos) refuse("has a comma");
    const char* first = plain.data() + int{plain.starts_with('+')};
    const char* last = plain.data() + plain.size();
    const auto [rest, error] = std::from_chars(first, last, number_);
    if (error == std::errc::result_out_of_range) refuse("is out of range");
    if (error != std::errc() || !std::isfinite(number_) || std::signbit(number_)) {
      refuse("is not a number");
    }
    unit_.assign(rest, last);
    erase_all(unit_, " ");
  }

  const std::string& unit() const { return unit_; }

  /// Removes the first of these endings that the unit has, in either case.
  bool take_suffix(std::initializer_list<std::string_view> endings) {
    const std::string lowered = lowercase(unit_);
    const auto* found = std::find_if(endings.begin(), endings.end(),
                                     [&](auto ending) { return lowered.ends_with(ending); });
    if (found != endings.end()) unit_.resize(unit_.size() - found->size());
    return found != endings.end();
  }

  /// What is left of the unit must be a prefix: none, k to P, or Ki to Pi.
  double scale_of_prefix(double base) {
    if (unit_.size() == 2 && take_suffix({"i"})) base = 1024;
    if (unit_.empty()) return 1;
    const std::size_t power = std::string_view("kmgtp").find(lowercase(unit_));
    if (unit_.size() > 1 || power == std::string_view::npos) refuse("has an unknown unit");
    return std::pow(base, power + 1);
  }

  double times(double scale, double largest = kLargestQuantity) const {
    if (number_ * scale > largest) refuse("is too large");
    return number_ * scale;
  }

  [[noreturn]] void refuse(std::string_view problem) const {
    throw InputError(fmt::format("{} {}; write {}", quote(text_), problem, expected_));
  }

 private:
  static void erase_all(std::string& text, std::string_view part) {
    std::size_t kept = 0;
    for (std::size_t at = 0; at < text.size();) {
      if (text.compare(at, part.size(), part) == 0) {
        at += part.size();
      } else {
        text[kept++] = text[at++];
      }
    }
    text.resize(kept);
  }

  std::string_view text_, expected_;
  double number_ = 0;
  std::string unit_;
};

constexpr std::string_view kAmbiguous = "is ambiguous: it could mean bits or bytes";

/// `value` in the largest of the units, each `base` times the one before, that leaves it above 1.
std::string format_scaled(double value, int digits, double base,
                          std::initializer_list<std::string_view> units) {
  const auto* unit = units.begin();
  const double rounds_up_to_base = base - 0.5 * std::pow(10, std::min(0, 3 - digits));
  for (; unit + 1 != units.end() && std::abs(value) >= rounds_up_to_base; ++unit) value /= base;
  return fmt::format("{} {}", format_number(value, digits), *unit);
}

bool is_digits(std::string_view text) {
  return !text.empty() && text.find_first_not_of("0123456789") == std::string_view::npos;
}

/// `left` and `right` stand on either side of a comma, with their spaces.
void check_digit_group(std::string_view left, std::string_view right) {
  const std::string_view group = right.substr(0, right.find_last_not_of("kKmM ") + 1);
  if (!is_digits(trim(left)) || !is_digits(group)) return;
  const std::string typed = fmt::format("{},{}", trim(left), trim(right));
  const std::string joined = fmt::format("{}{}", trim(left), trim(right));
  if (group.size() > 1 && group.front() == '0') {
    throw InputError(
        fmt::format("{} is ambiguous: a comma separates items, but {} has a leading zero; write {} "
                    "for one number, or drop the zero for two",
                    quote(typed), quote(trim(right)), quote(joined)));
  }
  if (trim(left).size() > 3 || right.size() != 3 || group != right) return;
  if (parse_count(left) > 0 &&
      std::has_single_bit(static_cast<std::uint64_t>(parse_count(joined)))) {
    warn(fmt::format("{} is read as two items, {} and {}; write {} for one number", quote(typed),
                     trim(left), right, joined));
  }
}

}  // namespace

std::vector<std::string> parse_list(std::string_view text) {
  std::string_view inner = trim(text);
  if (inner.starts_with('[') && inner.ends_with(']')) inner = inner.substr(1, inner.size() - 2);
  std::vector<std::string> items = split(inner, ',');
  for (std::size_t i = 0; i < items.size(); ++i) {
    if (trim(items[i]).empty()) {
      throw InputError(fmt::format("the list {} has an empty item", quote(text)));
    }
    if (i > 0) check_digit_group(items[i - 1], items[i]);
    items[i] = std::string(trim(items[i]));
  }
  return items;
}

std::int64_t parse_count(std::string_view text) {
  Quantity quantity(text, "a whole number such as 4096 or 128K");
  const std::string_view digits = trim(text);
  if (digits.ends_with(".000") && digits.size() <= sizeof "999.000" - 1) {
    quantity.refuse("is ambiguous: the dot could group digits");
  }
  const double count = quantity.times(quantity.scale_of_prefix(1024), kLargestCount);
  if (count != std::floor(count)) quantity.refuse("is not a whole number");
  return static_cast<std::int64_t>(count);
}

double parse_bytes(std::string_view text) {
  Quantity quantity(text, "a size such as 80GB (decimal) or 80GiB (binary)");
  const std::string unit = quantity.unit();
  if (unit.ends_with('b') && !unit.ends_with("ib")) quantity.refuse(kAmbiguous);
  const bool names_bytes = quantity.take_suffix({"bytes", "byte", "b"});
  const double scale = quantity.scale_of_prefix(1000);
  if (!names_bytes && unit.size() == 1) {
    quantity.refuse("is ambiguous: it could be decimal or binary");
  }
  return quantity.times(scale);
}

double parse_bytes_per_s(std::string_view text) {
  Quantity quantity(text, "a rate such as 400Gb/s (bits) or 50GB/s (bytes)");
  const std::string unit = quantity.unit();
  if (unit.empty()) quantity.refuse("has no unit");
  if (!quantity.take_suffix({"/second", "/sec", "/s", "ps"})) quantity.refuse("is not a rate");
  bool bits = quantity.take_suffix({"bits", "bit"});
  if (!bits && !quantity.take_suffix({"bytes", "byte"})) {
    bits = quantity.unit().ends_with('b');
    // Only the case of the b tells them apart, so a unit typed all in one case says nothing.
    // "bps" is the exception: it means bits to everyone.
    const bool all_lower = unit.size() > 3 && unit == lowercase(unit) && !unit.ends_with("bps");
    if (!quantity.take_suffix({"b"})) quantity.refuse("has an unknown unit");
    if (all_lower || unit.ends_with("BPS")) quantity.refuse(kAmbiguous);
  }
  return quantity.times(quantity.scale_of_prefix(1000) / (bits ? 8 : 1));
}

double parse_seconds(std::string_view text) {
  static constexpr std::pair<std::string_view, double> kUnits[] = {
      {"ns", 1e-9},      {"nsec", 1e-9}, {"us", 1e-6},   {"usec", 1e-6}, {"\u00B5s", 1e-6},
      {"\u03BCs", 1e-6}, {"ms", 1e-3},   {"msec", 1e-3}, {"s", 1},       {"sec", 1},
      {"seconds", 1},    {"min", 60},    {"h", 3600}};
  const Quantity quantity(text, "a time such as 25us, 1.5ms or 2s");
  for (const auto& [name, seconds] : kUnits) {
    if (lowercase(quantity.unit()) == name) return quantity.times(seconds);
  }
  quantity.refuse(quantity.unit().empty() ? "has no unit" : "has an unknown unit");
}

double parse_flops_per_s(std::string_view text) {
  Quantity quantity(text, "a rate such as 312TFLOP/s");
  if (!quantity.take_suffix({"flop/s", "flops/s", "flops"})) {
    quantity.refuse(quantity.unit().empty() ? "has no unit" : "has an unknown unit");
  }
  return quantity.times(quantity.scale_of_prefix(1000));
}

std::string format_count(std::int64_t count) {
  std::string_view suffix;
  for (const std::string_view larger : {"K", "M", "G"}) {
    if (count == 0 || count % 1024 != 0) break;
    count /= 1024;
    suffix = larger;
  }
  return fmt::format("{}{}", count, suffix);
}

std::string format_grouped(std::int64_t count) {
  std::string digits = std::to_string(count);
  for (auto at = std::ssize(digits) - 3; at > int{count < 0}; at -= 3) digits.insert(at, 1, ',');
  return digits;
}

std::string counted(std::int64_t count, std::string_view noun) {
  return fmt::format("{} {}{}", format_grouped(count), noun, count == 1 ? "" : "s");
}

std::string format_number(double value, int digits) {
  if (value == 0 || !std::isfinite(value)) return fmt::format("{:g}", value);
  // Rounding may carry into the next power of ten, as 9.996 does.
  const double rounded = std::abs(value) / (1 - 0.5 * std::pow(10, -digits));
  const int magnitude = static_cast<int>(std::floor(std::log10(rounded)));
  if (magnitude < -6 || magnitude > 15) return fmt::format("{:.{}e}", value, digits - 1);
  return fmt::format("{:.{}f}", value, std::max(0, digits - 1 - magnitude));
}

std::string format_bytes(double bytes, int digits) {
  if (bytes < 1000) return fmt::format("{:.0f} B", bytes);
  return format_scaled(bytes, digits, 1000, {"B", "kB", "MB", "GB", "TB", "PB"});
}

std::string format_binary_bytes(double bytes, int digits) {
  if (bytes < 1024) return fmt::format("{:.0f} B", bytes);
  return format_scaled(bytes, digits, 1024, {"B", "KiB", "MiB", "GiB", "TiB", "PiB"});
}

std::string format_bytes_per_s(double bytes_per_s, int digits) {
  return format_scaled(bytes_per_s, digits, 1000, {"B/s", "kB/s", "MB/s", "GB/s", "TB/s"});
}

std::string format_bits_per_s(double bytes_per_s, int digits) {
  return format_scaled(8 * bytes_per_s, digits, 1000, {"b/s", "Kb/s", "Mb/s", "Gb/s", "Tb/s"});
}

std::string format_seconds(double seconds, int digits) {
  if (seconds == 0) return "0 s";
  return format_scaled(seconds * 1e9, digits, 1000, {"ns", "us", "ms", "s"});
}

std::string format_flops_per_s(double flops_per_s, int digits) {
  return format_scaled(flops_per_s, digits, 1000,
                       {"FLOP/s", "kFLOP/s", "MFLOP/s", "GFLOP/s", "TFLOP/s", "PFLOP/s"});
}

}  // namespace attn2d
