#include "attn2d/models/unused_keys.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <nlohmann/json.hpp>
#include <set>

#include "attn2d/support/names.hpp"
#include "attn2d/support/text.hpp"

namespace attn2d {
namespace {

/// In a pattern, "_" also stands for a dot and for either end of the key.
std::vector<std::string> key_patterns(const Config& config, const char* list) {
  std::vector<std::string> patterns;
  for (const nlohmann::json* line : config.rules(list)) {
    const std::vector<std::string> more = split(line->get<std::string>(), ' ');
    patterns.insert(patterns.end(), more.begin(), more.end());
  }
  return patterns;
}

bool fits_a_pattern(const std::string& key, const std::vector<std::string>& patterns) {
  std::string padded = fmt::format("_{}_", lowercase(key));
  std::replace(padded.begin(), padded.end(), '.', '_');
  return std::any_of(patterns.begin(), patterns.end(), [&](const std::string& pattern) {
    return padded.find(pattern) != std::string::npos;
  });
}

}  // namespace

std::vector<std::string> doubts_about(Config& config) {
  const bool checked = config.flag("Checked");
  std::set<std::string> unused = config.unused_keys();
  unused.erase("source");

  std::vector<std::string> sentences;
  const char* const consequence =
      "it is read by its keys alone, so its parameters and its layers may be wrong.";
  if (!checked && !config.family_name().empty()) {
    sentences.push_back(fmt::format("The family {} has not been checked; {}",
                                    quote(config.family_name()), consequence));
  } else if (!checked && !unused.empty()) {
    // A file in which every key is used was written for this program, and means what it says.
    sentences.push_back(fmt::format("The file has no 'model_type'; {}", consequence));
  }

  const std::vector<std::string> costly = key_patterns(config, "costly");
  const std::vector<std::string> harmless = key_patterns(config, "harmless");
  std::vector<std::string> named;
  for (const std::string& key : unused) {
    if (fits_a_pattern(key, costly) && !fits_a_pattern(key, harmless)) named.push_back(quote(key));
  }
  constexpr std::size_t kMostNamed = 50;
  if (named.size() > kMostNamed) {
    named[kMostNamed] = fmt::format("and {} more", named.size() - kMostNamed);
    named.resize(kMostNamed + 1);
  }
  if (!named.empty()) {
    sentences.push_back(fmt::format("Not used, though {} may bear on cost: {}.",
                                    named.size() == 1 ? "it" : "they", join(named, ", ")));
  }
  return sentences;
}

}  // namespace attn2d
