#include "attn2d/models/families.hpp"

#include <cctype>
#include <map>
#include <nlohmann/json.hpp>
#include <stdexcept>
#include <string>

#include "attn2d/support/embedded.hpp"
#include "attn2d/support/names.hpp"

namespace attn2d {

EmbeddedFiles family_files();

namespace {

nlohmann::json parse_family_file(std::string_view name) {
  for (const EmbeddedFile& file : family_files()) {
    if (file.name != name) continue;
    return nlohmann::json::parse(file.text, nullptr, true, /*ignore_comments=*/true);
  }
  throw std::logic_error("a file of models/families is not compiled in");
}

/// The same for "longcat_flash" and "LongcatFlashForCausalLM".
std::string family_key(std::string_view name) {
  std::string key = lowercase(name);
  std::erase_if(key, [](unsigned char letter) { return std::isalnum(letter) == 0; });
  for (const std::string_view task : {"forcausallm", "lmheadmodel", "forconditionalgeneration"}) {
    if (key.ends_with(task)) key.resize(key.size() - task.size());
  }
  return key;
}

/// Lists of rules grow; terms and defaults are replaced.
void add_rules(const nlohmann::json& rules, nlohmann::json& family) {
  for (const auto& rule : rules.items()) {
    nlohmann::json& known = family[rule.key()];
    const bool grows = known.is_array() && std::islower(rule.key().front()) != 0 &&
                       common_rules().contains(rule.key());
    if (grows) {
      known.insert(known.end(), rule.value().begin(), rule.value().end());
    } else {
      known = rule.value();
    }
  }
}

std::map<std::string, nlohmann::json> load_families() {
  std::map<std::string, nlohmann::json> families;
  const nlohmann::json defaults = parse_family_file("defaults");
  for (const auto& entry : defaults.items()) {
    (families[family_key(entry.key())] = entry.value())["Checked"] = "1";
  }
  for (const nlohmann::json& rules : parse_family_file("rules")) {
    for (const std::string& name : split(rules.at("for").get<std::string>(), ' ')) {
      nlohmann::json& family = families[family_key(name)];
      if (rules.contains("like")) {
        family = families.at(family_key(rules.at("like").get<std::string>()));
      }
      add_rules(rules, family);
    }
  }
  return families;
}

}  // namespace

const nlohmann::json& common_rules() {
  static const nlohmann::json rules = parse_family_file("common");
  return rules;
}

const nlohmann::json* find_family(std::string_view name) {
  static const std::map<std::string, nlohmann::json> families = load_families();
  const auto family = families.find(family_key(name));
  return family == families.end() ? nullptr : &family->second;
}

}  // namespace attn2d
