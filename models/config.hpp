#pragma once

#include <cstdint>
#include <initializer_list>
#include <memory>
#include <nlohmann/json_fwd.hpp>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace attn2d {

/// The spellings of one key, the usual one first. A dot reaches into an object.
using Spellings = std::initializer_list<std::string_view>;

/// Typed access to the language model's part of a config.json. A key that is left out takes its
/// family's default; one that is null counts as not set. A value of the wrong kind is an
/// InputError.
class Config {
 public:
  /// `origin` starts every message.
  Config(std::string_view json_text, std::string origin);

  bool has(Spellings key) const { return find(key).value != nullptr; }
  bool is_list(Spellings key) const;
  bool is_text(Spellings key) const;
  /// Whether the language model is one part of a larger one.
  bool is_nested() const { return section_ != document_.get(); }

  /// A whole number within the bounds, or a list that repeats one.
  std::optional<int> count(Spellings key, int least = 1, int most = kLargestCount) const;
  int required_count(Spellings key, int most = kLargestCount) const;
  std::optional<double> ratio(Spellings key) const;
  std::optional<bool> flag(Spellings key) const;
  /// Trimmed and in lower case; empty when not set.
  std::string text(Spellings key) const;
  /// Empty when not set. A null counts as 0.
  std::vector<int> counts(Spellings key) const;
  std::vector<std::string> texts(Spellings key) const;

  [[noreturn]] void fail(std::string_view problem) const;

  // These keep a model's parameter count within 64 bits.
  static constexpr int kLargestCount = 1 << 20;
  static constexpr int kLargestHidden = 1 << 16;
  static constexpr int kMostExperts = 2048;

 private:
  struct Entry {
    std::string_view key;
    const nlohmann::json* value = nullptr;
  };
  Entry find(Spellings key) const;
  int to_count(Entry entry, int least, int most) const;
  [[noreturn]] void refuse(Entry entry, std::string_view expected) const;

  std::shared_ptr<const nlohmann::json> document_;
  const nlohmann::json* section_;
  const nlohmann::json* defaults_ = nullptr;
  std::string origin_;
};

}  // namespace attn2d
