#include "attn2d/models/config.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <cmath>
#include <nlohmann/json.hpp>

#include "attn2d/models/families.hpp"
#include "attn2d/schedule/token_set.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/json.hpp"
#include "attn2d/support/names.hpp"
#include "attn2d/support/text.hpp"

namespace attn2d {
namespace {

using nlohmann::json;

/// Python writes NaN and Infinity, which JSON lacks. As strings they are refused only where needed.
std::string with_non_finite_quoted(std::string_view text) {
  std::string result;
  bool in_string = false;
  while (!text.empty()) {
    std::size_t length = in_string && text.front() == '\\' ? 2 : 1;
    std::string_view quote;
    for (const std::string_view word : {"NaN", "Infinity", "-Infinity"}) {
      if (in_string || !text.starts_with(word)) continue;
      length = word.size();
      quote = "\"";
    }
    in_string ^= text.front() == '"';
    result.append(quote).append(text.substr(0, length)).append(quote);
    text.remove_prefix(std::min(length, text.size()));
  }
  return result;
}

const json* member_at(const json* object, std::string_view path) {
  for (const std::string& key : split(path, '.')) {
    if (object == nullptr || !object->contains(key)) return nullptr;
    object = &(*object)[key];
  }
  return object;
}

const json* language_section(const json& document) {
  for (const char* path :
       {"text_config", "llm_config", "language_config", "thinker_config.text_config"}) {
    const json* section = member_at(&document, path);
    if (section != nullptr && section->is_object()) return section;
  }
  return &document;
}

std::string describe_value(const json& value) {
  if (value.is_array()) return "a list";
  if (value.is_object()) return "an object";
  constexpr std::size_t kLongestQuote = 40;
  return value.dump(-1, ' ', /*ensure_ascii=*/true).substr(0, kLongestQuote);
}

}  // namespace

Config::Config(std::string_view json_text, std::string origin)
    : document_(std::make_shared<json>(parse_json(with_non_finite_quoted(json_text), origin))),
      section_(language_section(*document_)),
      origin_(std::move(origin)) {
  if (!document_->is_object())
    fail("a config.json holds one JSON object, as in {\"hidden_size\": 4096, ...}");
  static const json families = json::parse(kFamilyDefaults);
  defaults_ = member_at(&families, text({"model_type"}));
}

Config::Entry Config::find(Spellings key) const {
  bool set_to_null = false;
  for (const json* object : {section_, defaults_}) {
    for (const std::string_view spelling : key) {
      const json* value = member_at(object, spelling);
      if (value != nullptr && !value->is_null()) return {spelling, value};
      set_to_null |= value != nullptr;
    }
    if (set_to_null) break;
  }
  return {};
}

bool Config::is_list(Spellings key) const { return has(key) && find(key).value->is_array(); }

bool Config::is_text(Spellings key) const { return has(key) && find(key).value->is_string(); }

int Config::to_count(Entry entry, int least, int most) const {
  const double value = entry.value->is_number() ? entry.value->get<double>() : NAN;
  if (value != std::floor(value) || value < least || value > most) {
    refuse(entry, fmt::format("a whole number from {} to {}", least, most));
  }
  return static_cast<int>(value);
}

std::optional<int> Config::count(Spellings key, int least, int most) const {
  Entry entry = find(key);
  if (entry.value == nullptr) return std::nullopt;
  if (entry.value->is_array() && !entry.value->empty()) {
    for (const json& element : *entry.value) {
      if (element != entry.value->front()) refuse(entry, "the same for all layers");
    }
    entry.value = &entry.value->front();
  }
  return to_count(entry, least, most);
}

int Config::required_count(Spellings key, int most) const {
  if (const std::optional<int> value = count(key, 1, most)) return *value;
  std::string others;
  for (const std::string_view spelling : key) {
    if (spelling != *key.begin())
      others += fmt::format("{}{}", others.empty() ? "" : ", ", spelling);
  }
  fail(fmt::format("'{}' is missing{}; is this a transformer's config.json?", *key.begin(),
                   others.empty() ? "" : fmt::format(" (also looked for {})", others)));
}

std::optional<double> Config::ratio(Spellings key) const {
  constexpr double kLargestRatio = 64;
  const Entry entry = find(key);
  if (entry.value == nullptr) return std::nullopt;
  const double value = entry.value->is_number() ? entry.value->get<double>() : 0;
  if (value <= 0 || value > kLargestRatio) refuse(entry, "a number above 0 and at most 64");
  return value;
}

std::optional<bool> Config::flag(Spellings key) const {
  const Entry entry = find(key);
  if (entry.value == nullptr) return std::nullopt;
  if (!entry.value->is_boolean()) refuse(entry, "true or false");
  return entry.value->get<bool>();
}

std::string Config::text(Spellings key) const {
  const Entry entry = find(key);
  if (entry.value == nullptr) return {};
  if (!entry.value->is_string()) refuse(entry, "a string");
  return lowercase(trim(entry.value->get<std::string>()));
}

std::vector<int> Config::counts(Spellings key) const {
  const Entry entry = find(key);
  if (entry.value == nullptr) return {};
  if (!entry.value->is_array()) refuse(entry, "a list of whole numbers");
  std::vector<int> values;
  for (const json& element : *entry.value) {
    values.push_back(element.is_null() ? 0 : to_count({entry.key, &element}, 0, kMaxTokens));
  }
  return values;
}

std::vector<std::string> Config::texts(Spellings key) const {
  const Entry entry = find(key);
  if (entry.value == nullptr) return {};
  if (!entry.value->is_array()) refuse(entry, "a list of strings");
  std::vector<std::string> values;
  for (const json& element : *entry.value) {
    if (!element.is_string()) refuse({entry.key, &element}, "a list of strings");
    values.push_back(lowercase(element.get<std::string>()));
  }
  return values;
}

void Config::fail(std::string_view problem) const {
  throw InputError(fmt::format("{}: {}", origin_, problem));
}

void Config::refuse(Entry entry, std::string_view expected) const {
  fail(
      fmt::format("'{}' must be {}, but is {}", entry.key, expected, describe_value(*entry.value)));
}

}  // namespace attn2d
