#include "attn2d/models/config.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <charconv>
#include <cmath>
#include <nlohmann/json.hpp>
#include <stdexcept>
#include <utility>

#include "attn2d/models/families.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/json.hpp"
#include "attn2d/support/text.hpp"

namespace attn2d {
namespace {

/// To the JSON library, no text is empty().
bool is_blank(const nlohmann::json& value) {
  return value.is_string() && value.get_ref<const std::string&>().empty();
}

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
  while (object != nullptr && !path.empty()) {
    const std::string_view key = path.substr(0, path.find('.'));
    const auto member = object->find(key);
    object = member == object->end() ? nullptr : &*member;
    path.remove_prefix(std::min(path.size(), key.size() + 1));
  }
  return object;
}

const json* language_section(const json& document) {
  for (const json& path : common_rules().at("sections")) {
    const json* section = member_at(&document, path.get<std::string>());
    if (section != nullptr && section->is_object()) return section;
  }
  return &document;
}

std::string family_named_in(const json& section) {
  for (const char* key : {"model_type", "_class_name", "architectures"}) {
    const json* name = member_at(&section, key);
    if (name != nullptr && name->is_array() && !name->empty()) name = &name->front();
    if (name == nullptr || name->is_null() || is_blank(*name)) continue;
    if (!name->is_string()) refuse_reading(reading_of(*name, key), "a string");
    return name->get<std::string>();
  }
  return {};
}

bool is_term(std::string_view name) {
  return name.front() >= 'A' && name.front() <= 'Z' && name.find(' ') == std::string_view::npos;
}

void collect_set_keys(const json& object, const std::string& prefix, std::set<std::string>& keys) {
  for (const auto& member : object.items()) {
    const json& value = member.value();
    if (value.is_object()) {
      collect_set_keys(value, prefix + member.key() + '.', keys);
    } else if (!value.empty() && value != false && value != 0 && !is_blank(value)) {
      keys.insert(prefix + member.key());
    }
  }
}

}  // namespace

Config::Config(std::string_view json_text, const std::string& origin)
    : document_(std::make_shared<json>(parse_json(with_non_finite_quoted(json_text), origin))),
      section_(language_section(*document_)) {
  try {
    if (!document_->is_object()) {
      throw InputError("a config.json holds one JSON object, as in {\"hidden_size\": 4096, ...}");
    }
    choose_family();
    find_layer_sections();
  } catch (const InputError& error) {
    throw InputError(fmt::format("{}: {}", origin, error.what()));
  }
}

void Config::choose_family() {
  family_name_ = family_named_in(*section_);
  if (family_name_.empty()) family_name_ = family_named_in(*document_);
  // A multimodal family's name may stand for that of its language model.
  family_ = find_family(family_name_);
  if (family_ == nullptr) family_ = find_family(family_name_ + "_text");
}

void Config::find_layer_sections() {
  for (const char* key : {"per_layer_config", "block_configs"}) {
    const json* sections = member_at(section_, key);
    if (sections == nullptr || sections->is_null()) continue;
    for (const auto& entry : sections->items()) {
      const std::string& digits = entry.key();
      const char* const end = digits.data() + digits.size();
      int layer = -1;
      const bool is_index = std::from_chars(digits.data(), end, layer).ptr == end && layer >= 0;
      if (!is_index || !entry.value().is_object()) {
        refuse_reading(reading_of(*sections, key), "objects in a list, or under layers' numbers");
      }
      layer_sections_[layer] = &entry.value();
      for (const auto& member : entry.value().items()) layer_keys_.insert(member.key());
    }
  }
}

void Config::select_layer(std::optional<int> layer) {
  layer_ = layer;
  layer_results_.clear();
}

Reading Config::read_key(std::string_view key, Candidate& reader) const {
  constexpr std::string_view kOuter = "outer.";
  const json* outer = section_ == document_.get() ? nullptr : document_.get();
  const auto layer_section = layer_sections_.find(layer_.value_or(-1));

  Source source = Source::kFile;
  const json* value =
      layer_section == layer_sections_.end() ? nullptr : member_at(layer_section->second, key);
  if (value == nullptr) value = member_at(section_, key);
  if (value == nullptr) {
    value = member_at(outer, key.starts_with(kOuter) ? key.substr(kOuter.size()) : key);
    source = Source::kOuterSection;
  }
  if (value == nullptr) {
    const json* fallback = member_at(family_, key);
    return fallback == nullptr ? Reading{} : reading_of(*fallback, key);
  }
  if (value->is_null()) return {};
  reader.source = std::max(reader.source, source);
  reader.keys.emplace_back(key);
  return reading_of(*value, key);
}

std::vector<std::string_view> Config::formulas_of(std::string_view term) const {
  const json* definition = nullptr;
  for (const json* terms : {&common_rules(), family_}) {
    if (terms != nullptr && terms->contains(term)) definition = &terms->at(term);
  }
  if (definition == nullptr) throw std::logic_error(fmt::format("no term is called {}", term));
  std::vector<std::string_view> formulas;
  formulas.reserve(definition->size());
  // A lone string is iterated as a list of one.
  for (const json& formula : *definition) {
    formulas.emplace_back(formula.get_ref<const std::string&>());
  }
  return formulas;
}

const Config::Candidate& Config::evaluate(std::string_view formula) {
  for (const auto* results : {&model_results_, &layer_results_}) {
    if (const auto known = results->find(formula); known != results->end()) return known->second;
  }
  Candidate result = is_term(formula) ? choose_among_formulas(formula) : evaluate_anew(formula);
  auto& results = result.value.varies ? layer_results_ : model_results_;
  return results.emplace(formula, std::move(result)).first->second;
}

Config::Candidate Config::evaluate_anew(std::string_view formula) {
  Candidate candidate;
  candidate.value = evaluate_formula(formula, [&](std::string_view name) {
    if (name == "i") return Reading{.number = layer_, .varies = true};
    if (is_term(name)) return evaluate(name).value;
    Reading reading = read_key(name, candidate);
    reading.varies = layer_keys_.contains(name.substr(0, name.find('.')));
    return reading;
  });
  if (candidate.source == Source::kFile && member_at(family_, formula) != nullptr) {
    candidate.source = Source::kFileInFamilysSpelling;
  }
  return candidate;
}

void Config::mark_used(const Candidate& candidate) {
  used_keys_.insert(candidate.keys.begin(), candidate.keys.end());
}

Config::Candidate Config::choose_among_formulas(std::string_view term) {
  std::vector<const Candidate*> candidates;
  const Candidate* best = nullptr;
  bool varies = false;
  for (const std::string_view formula : formulas_of(term)) {
    const Candidate& candidate = evaluate(formula);
    varies |= candidate.value.varies;
    if (!candidate.value.given()) continue;
    candidates.push_back(&candidate);
    if (best == nullptr || candidate.source > best->source) best = &candidate;
  }
  if (best == nullptr) return {.value = {.varies = varies}};

  Reading value = best->value;
  value.varies = varies;
  if (value.key.empty() && !best->keys.empty()) {
    value.key = fmt::format("{}, from {}", term, best->keys.front());
  }
  // A second spelling that disagrees stays unused, and so is warned of.
  for (const Candidate* other : candidates) {
    if (other->value.number == value.number && other->value.text == value.text) mark_used(*other);
  }
  return {.value = value};
}

Reading Config::read(std::string_view formula) {
  const Candidate& candidate = evaluate(formula);
  Reading value = candidate.value;
  if (!value.given()) return value;
  mark_used(candidate);
  if (value.key.empty()) value.key = formula;
  return value;
}

std::optional<int> Config::count(std::string_view formula, int least, int most) {
  const Reading reading = read(formula);
  if (!reading.given()) return std::nullopt;
  const bool is_flag = reading.stored != nullptr && reading.stored->is_boolean();
  const double value = is_flag ? NAN : reading.number.value_or(NAN);
  if (value != std::floor(value) || value < least || value > most) {
    refuse_reading(reading, fmt::format("a whole number from {} to {}", least, most));
  }
  return static_cast<int>(value);
}

int Config::required_count(std::string_view term, int most) {
  if (const std::optional<int> value = count(term, 1, most)) return *value;
  std::vector<std::string> spellings;
  for (std::vector<std::string_view> pending{term}; !pending.empty();) {
    const std::string_view name = pending.front();
    pending.erase(pending.begin());
    if (name.find_first_of(" ([") != std::string_view::npos) continue;
    if (is_term(name)) {
      const std::vector<std::string_view> formulas = formulas_of(name);
      pending.insert(pending.end(), formulas.begin(), formulas.end());
    } else {
      spellings.emplace_back(name);
    }
  }
  if (spellings.empty()) throw InputError(fmt::format("the keys that give {} are missing", term));
  const std::string others = join({spellings.begin() + 1, spellings.end()}, ", ");
  throw InputError(fmt::format("'{}' is missing{}; is this a transformer's config.json?",
                               spellings.front(),
                               others.empty() ? "" : fmt::format(" (also looked for {})", others)));
}

bool Config::flag(std::string_view formula) {
  const Reading reading = read(formula);
  if (reading.given() && !reading.number) refuse_reading(reading, "true or false");
  return reading.number.value_or(0) != 0;
}

std::vector<const json*> Config::rules(const char* list) const {
  std::vector<const json*> items;
  for (const json* owner : {&common_rules(), family_}) {
    if (owner == nullptr || !owner->contains(list)) continue;
    for (const json& item : owner->at(list)) items.push_back(&item);
  }
  return items;
}

std::set<std::string> Config::unused_keys() const {
  std::set<std::string> keys;
  collect_set_keys(*section_, "", keys);
  std::erase_if(keys, [](const std::string& key) {
    return key == "block_configs" || key.starts_with("per_layer_config");
  });
  for (const auto& entry : layer_sections_) collect_set_keys(*entry.second, "", keys);
  std::erase_if(keys, [&](const std::string& key) {
    return used_keys_.contains(key) || member_at(family_, key) != nullptr;
  });
  return keys;
}

}  // namespace attn2d
