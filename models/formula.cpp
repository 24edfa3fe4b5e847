#include "attn2d/models/formula.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <cctype>
#include <cmath>
#include <nlohmann/json.hpp>
#include <stdexcept>
#include <utility>

#include "attn2d/models/model.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/names.hpp"
#include "attn2d/support/text.hpp"

namespace attn2d {
namespace {

Reading numeric(double number) { return {.number = number}; }

Reading varying(Reading reading, bool varies) {
  reading.varies |= varies;
  return reading;
}

bool is_list(const Reading& reading) {
  return reading.stored != nullptr && reading.stored->is_array();
}

/// Of a list, or a letter of a text. Past its end it repeats.
Reading element_at(const Reading& sequence, double index) {
  const auto wrapped = [&](std::size_t size) { return static_cast<std::size_t>(index) % size; };
  if (sequence.text && !sequence.text->empty()) {
    return {.text = sequence.text->substr(wrapped(sequence.text->size()), 1), .key = sequence.key};
  }
  if (!is_list(sequence) || sequence.stored->empty()) return {};
  return reading_of((*sequence.stored)[wrapped(sequence.stored->size())], sequence.key);
}

Reading is_among(const Reading& item, const Reading& list) {
  if (!item.given()) return {};
  if (list.text && item.number) {  // as in "4,5,6"
    const std::vector<std::string> parts = split(*list.text, ',');
    const std::string digits = fmt::format("{}", *item.number);
    return numeric(std::any_of(parts.begin(), parts.end(),
                               [&](const std::string& part) { return trim(part) == digits; }));
  }
  if (!is_list(list)) return {};
  for (const nlohmann::json& element : *list.stored) {
    if (item.number && !element.is_number()) refuse_reading(list, "a list of whole numbers");
    if (item.number ? element.get<double>() == *item.number : element == item.text.value_or("")) {
      return numeric(1);
    }
  }
  return numeric(0);
}

Reading matches_any(const Reading& subject, std::string_view words, bool whole) {
  if (!subject.given()) return {};
  if (!subject.text) return numeric(0);
  while (!words.empty()) {
    const std::string_view word = words.substr(0, words.find('|'));
    if (whole ? *subject.text == word : subject.text->find(word) != std::string::npos) {
      return numeric(1);
    }
    words.remove_prefix(std::min(words.size(), word.size() + 1));
  }
  return numeric(0);
}

Reading calculate(std::string_view sign, std::optional<double> left, std::optional<double> right) {
  if (sign == "and" && (left == 0.0 || right == 0.0)) return numeric(0);
  if (sign == "or" && (left.value_or(0) != 0 || right.value_or(0) != 0)) return numeric(1);
  if (!left || !right) return {};
  const double x = *left;
  const double y = *right;
  if (y == 0 && (sign == "/" || sign == "%")) return {};
  if (sign == "+") return numeric(x + y);
  if (sign == "-") return numeric(x - y);
  if (sign == "*") return numeric(x * y);
  if (sign == "/") return numeric(x / y);
  if (sign == "%") return numeric(std::fmod(x, y));
  if (sign == "==") return numeric(x == y);
  if (sign == "<") return numeric(x < y);
  if (sign == ">") return numeric(x > y);
  if (sign == ">=") return numeric(x >= y);
  return numeric(sign == "and");
}

constexpr int kComparisonStrength = 4;

/// How tightly a binary operator binds; 0 for any other token.
int strength_of(std::string_view token) {
  constexpr std::pair<std::string_view, int> kOperators[] = {
      {"??", 1}, {"or", 2}, {"and", 3}, {"is", 4}, {"has", 4}, {"in", 4}, {"==", 4}, {"<", 4},
      {">", 4},  {">=", 4}, {"+", 5},   {"-", 5},  {"*", 6},   {"/", 6},  {"%", 6}};
  for (const auto& [sign, strength] : kOperators) {
    if (sign == token) return strength;
  }
  return 0;
}

/// Evaluates as it parses, every branch alike.
class FormulaParser {
 public:
  FormulaParser(std::string_view formula, const std::function<Reading(std::string_view)>& look_up)
      : formula_(formula), rest_(formula), look_up_(&look_up) {
    advance();
  }

  Reading whole() {
    const Reading result = choice();
    expect("");
    return of_layer(result);
  }

 private:
  /// Returns the token that it leaves behind.
  std::string_view advance() {
    const auto in_word = [](unsigned char c) { return std::isalnum(c) || c == '_' || c == '.'; };
    while (rest_.starts_with(' ')) rest_.remove_prefix(1);
    std::size_t length = std::find_if_not(rest_.begin(), rest_.end(), in_word) - rest_.begin();
    if (rest_.starts_with('\'')) length = rest_.find('\'', 1) + 1;
    if (length == 0 && !rest_.empty()) length = strength_of(rest_.substr(0, 2)) > 0 ? 2 : 1;
    const std::string_view next = rest_.substr(0, length);
    rest_.remove_prefix(next.size());
    return std::exchange(token_, next);
  }

  bool take(std::string_view token) {
    if (token_ != token) return false;
    advance();
    return true;
  }

  void expect(std::string_view token) {
    if (!take(token)) throw std::logic_error(fmt::format("malformed formula: {}", formula_));
  }

  Reading of_layer(const Reading& reading) const {
    if (!is_list(reading)) return reading;
    return varying(element_at(reading, (*look_up_)("i").number.value_or(0)), true);
  }

  Reading as_number(const Reading& reading) const {
    Reading value = of_layer(reading);
    if (value.given() && !value.number) refuse_reading(value, "a number, true or false");
    return value;
  }

  Reading choice() {
    Reading value = binary(1);
    if (!take("if")) return value;
    const Reading condition = as_number(binary(1));
    const Reading otherwise = take("else") ? choice() : Reading{};
    if (value.never_given() && otherwise.never_given()) return {};
    if (!condition.number) return {.varies = condition.varies};
    return varying(*condition.number != 0 ? value : otherwise, condition.varies);
  }

  Reading binary(int least_strength) {
    Reading left = take("not") ? combine("==", binary(kComparisonStrength), numeric(0)) : atom();
    while (strength_of(token_) >= least_strength) {
      const std::string_view sign = advance();
      left = combine(sign, left, binary(strength_of(sign) + 1));
    }
    return left;
  }

  Reading combine(std::string_view sign, const Reading& left, const Reading& right) const {
    if (sign == "in") {
      if (right.never_given()) return {};
      return varying(is_among(left, right), left.varies || right.varies);
    }
    const Reading first = of_layer(left);
    if (sign == "??") return varying(first.given() ? left : right, first.varies);
    if (sign == "is" || sign == "has") {
      return varying(matches_any(first, right.text.value_or(""), sign == "is"), first.varies);
    }
    const Reading x = as_number(first);
    const Reading y = as_number(right);
    const auto decides = [&](const Reading& operand) {
      if (sign != "and" && sign != "or") return operand.never_given();
      return !operand.varies && operand.number && (*operand.number != 0) == (sign == "or");
    };
    return varying(calculate(sign, x.number, y.number),
                   (x.varies || y.varies) && !decides(x) && !decides(y));
  }

  Reading atom() {
    if (take("(")) return closed_by(")");
    const std::string_view word = advance();
    if (word.empty()) expect("a value");
    if (word.front() == '\'') return {.text = std::string(word.substr(1, word.size() - 2))};
    if (word.front() >= '0' && word.front() <= '9') return numeric(std::stoi(std::string(word)));
    if (take("(")) {
      const Reading argument = closed_by(")");
      return varying(call(word, argument), argument.varies);
    }
    Reading value = (*look_up_)(word);
    if (!take("[")) return value;
    const Reading index = as_number(closed_by("]"));
    if (value.never_given()) return {};
    return varying(index.number ? element_at(value, *index.number) : Reading{},
                   value.varies || index.varies);
  }

  Reading closed_by(std::string_view bracket) {
    Reading value = choice();
    expect(bracket);
    return value;
  }

  Reading call(std::string_view function, const Reading& argument) {
    if (function == "given") return numeric(argument.given());
    if (function == "number") return argument.number ? argument : Reading{};
    if (function == "len") {
      if (is_list(argument)) return numeric(static_cast<double>(argument.stored->size()));
      return argument.text ? numeric(static_cast<double>(argument.text->size())) : Reading{};
    }
    if (function != "floor" && function != "ceil") expect("a function");
    Reading value = as_number(argument);
    if (!value.number) return value;
    const double rounded =
        function == "floor" ? std::floor(*value.number) : std::ceil(*value.number);
    return varying(numeric(rounded), value.varies);
  }

  std::string_view formula_;
  std::string_view rest_;
  std::string_view token_;
  const std::function<Reading(std::string_view)>* look_up_;
};

std::string describe_reading(const Reading& reading) {
  if (reading.stored == nullptr) {
    return reading.number ? fmt::format("{}", *reading.number) : quote(reading.text.value_or(""));
  }
  if (reading.stored->is_array()) return fmt::format("a list of {}", reading.stored->size());
  if (reading.stored->is_object()) return "an object";
  constexpr std::size_t kLongestQuote = 40;
  return reading.stored->dump(-1, ' ', /*ensure_ascii=*/true).substr(0, kLongestQuote);
}

}  // namespace

Reading reading_of(const nlohmann::json& value, std::string_view key) {
  if (value.is_null()) return {};
  Reading reading{.stored = &value, .key = std::string(key)};
  if (value.is_number()) reading.number = value.get<double>();
  if (value.is_boolean()) reading.number = value.get<bool>();
  if (value.is_string()) reading.text = lowercase(trim(value.get_ref<const std::string&>()));
  if ((reading.text ? value.get_ref<const std::string&>().size() : value.size()) > kMaxLayers) {
    refuse_reading(reading, fmt::format("at most {} long", kMaxLayers));
  }
  return reading;
}

void refuse_reading(const Reading& reading, std::string_view expected) {
  throw InputError(
      fmt::format("'{}' must be {}, but is {}", reading.key, expected, describe_reading(reading)));
}

Reading evaluate_formula(std::string_view formula,
                         const std::function<Reading(std::string_view name)>& look_up) {
  return FormulaParser(formula, look_up).whole();
}

}  // namespace attn2d
