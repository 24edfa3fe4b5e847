#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <memory>
#include <nlohmann/json_fwd.hpp>
#include <optional>
#include <set>
#include <string>
#include <string_view>
#include <vector>

#include "attn2d/models/formula.hpp"

namespace attn2d {

/// The language model's part of a config.json, seen through the terms of models/families/, such as
/// "KvHeads". Every accessor takes a formula, and throws InputError for a value of the wrong kind.
class Config {
 public:
  /// `origin` names the file if it is not JSON.
  Config(std::string_view json_text, const std::string& origin);

  /// Formulas then speak of this layer; with none, of what the plain keys say.
  void select_layer(std::optional<int> layer);

  Reading read(std::string_view formula);
  std::optional<int> count(std::string_view formula, int least = 1, int most = kLargestCount);
  int required_count(std::string_view term, int most = kLargestCount);
  /// False where it has no value.
  bool flag(std::string_view formula);

  /// As the file spells it; empty if it names none.
  const std::string& family_name() const { return family_name_; }
  /// The items of the common list of this name, and then the family's.
  std::vector<const nlohmann::json*> rules(const char* list) const;
  /// The keys that are set but that no formula has used so far; nested ones as "outer.inner".
  /// Those that a checked family's defaults name are not among them.
  std::set<std::string> unused_keys() const;

  // These keep a model's parameter count within 64 bits.
  static constexpr int kLargestCount = 1 << 20;
  static constexpr int kLargestHidden = 1 << 16;
  static constexpr int kMostExperts = 2048;

 private:
  /// Where a value comes from. Among a term's formulas, the later source here wins.
  enum class Source : std::uint8_t { kDefault, kOuterSection, kFile, kFileInFamilysSpelling };
  struct Candidate {
    Reading value;
    Source source = Source::kDefault;
    std::vector<std::string> keys;
  };

  void choose_family();
  void find_layer_sections();
  std::vector<std::string_view> formulas_of(std::string_view term) const;
  const Candidate& evaluate(std::string_view formula);
  Candidate evaluate_anew(std::string_view formula);
  Reading read_key(std::string_view key, Candidate& reader) const;
  Candidate choose_among_formulas(std::string_view term);
  void mark_used(const Candidate& candidate);

  std::shared_ptr<const nlohmann::json> document_;
  const nlohmann::json* section_;
  const nlohmann::json* family_ = nullptr;
  std::string family_name_;
  std::map<int, const nlohmann::json*> layer_sections_;  ///< keys that hold for one layer
  std::set<std::string, std::less<>> layer_keys_;        ///< those in any of them

  std::optional<int> layer_;
  std::set<std::string, std::less<>> used_keys_;
  /// What formulas and terms came to, for all layers and for the selected one.
  std::map<std::string, Candidate, std::less<>> model_results_, layer_results_;
};

}  // namespace attn2d
