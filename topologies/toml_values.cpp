#include "attn2d/topologies/toml_values.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "attn2d/support/errors.hpp"
#include "attn2d/support/names.hpp"
#include "attn2d/support/nesting.hpp"
#include "attn2d/support/text.hpp"
#include "attn2d/support/units.hpp"

namespace attn2d {

toml::table parse_toml(std::string_view text, const std::string& source) {
  check_nesting(text, Syntax::kToml, source);
  try {
    return toml::parse(text);
  } catch (const toml::parse_error& error) {
    throw InputError(fmt::format("{}:{}: not valid TOML: {}", printable(source),
                                 error.source().begin.line, printable(error.description())));
  }
}

void at_toml_key(const toml::node& node, const std::string& source, const std::string& key,
                 const std::function<void()>& read) {
  try {
    read();
  } catch (const InputError& error) {
    throw InputError(fmt::format("{}:{}: {}: {}", printable(source), node.source().begin.line,
                                 quote(key), error.what()));
  }
}

void check_toml_format(const toml::table& root, const std::string& source, int format) {
  const toml::node* node = root.get("format");
  if (node == nullptr) return;
  at_toml_key(*node, source, "format", [&] {
    const double given = toml_quantity(*node, Unit::kCount);
    if (given == format) return;
    throw InputError(fmt::format("this attn2d reads format {}, not {}{}", format, given,
                                 given > format ? "; upgrade it" : ""));
  });
}

bool toml_truth(const toml::node& node) {
  if (!node.is_boolean()) throw InputError("expected true or false, without quotes");
  return node.as_boolean()->get();
}

std::string toml_text(const toml::node& node) {
  if (!node.is_string()) throw InputError("expected text in quotes");
  return node.as_string()->get();
}

int toml_word(const toml::node& node, const std::vector<std::string>& words) {
  const std::string word = toml_text(node);
  const auto found = std::find(words.begin(), words.end(), lowercase(trim(word)));
  if (found == words.end()) throw InputError(unknown_name_message("value", word, words));
  return static_cast<int>(found - words.begin());
}

double toml_quantity(const toml::node& node, Unit unit) {
  if (unit == Unit::kCount) {
    if (!node.is_integer()) throw InputError("expected a whole number, without quotes");
    return static_cast<double>(node.as_integer()->get());
  }
  if (unit == Unit::kRatio) {
    if (!node.is_number()) throw InputError("expected a number, without quotes");
    return node.value_or(kUnlimited);
  }
  if (node.is_number() && node.value_or(1.0) == 0) return 0;
  if (!node.is_string()) {
    throw InputError(fmt::format("expected a number with its unit, in quotes, as in \"{}\"",
                                 format_quantity(unit == Unit::kSeconds ? 25e-6 : 40e9, unit, 2)));
  }
  const std::string text = toml_text(node);
  if (lowercase(trim(text)) == "unlimited") return kUnlimited;
  if (unit == Unit::kSeconds) return parse_seconds(text);
  if (unit == Unit::kBytes) return parse_bytes(text);
  return unit == Unit::kBytesPerS ? parse_bytes_per_s(text) : parse_flops_per_s(text);
}

double toml_quantity(const toml::node& node, Unit unit, double least, double most) {
  const double value = toml_quantity(node, unit);
  if (value >= least && value <= most) return value;
  throw InputError(fmt::format("{} is out of range; use {} to {}", format_quantity(value, unit, 3),
                               format_quantity(least, unit, 3), format_quantity(most, unit, 3)));
}

double toml_number(const toml::node& node, const NumberField& field) {
  const std::string word = lowercase(trim(node.value_or(std::string())));
  if (word == "none" || word == "off" || node.value_exact<bool>() == false) {
    Topology neutral;
    return number_field(neutral, field.key).value();
  }
  const double value = toml_quantity(node, field.unit);
  if (field.may_be_zero && value == 0) return 0;
  if ((field.may_be_zero && value == kUnlimited) || (field.most == kUnlimited && value == 0)) {
    throw InputError(fmt::format("{} is out of range; write \"none\" to turn it off",
                                 format_quantity(value, field.unit, 3)));
  }
  return toml_quantity(node, field.unit, field.least, field.most);
}

}  // namespace attn2d
