#pragma once

#include <functional>
#include <nlohmann/json_fwd.hpp>
#include <optional>
#include <string>
#include <string_view>

// The formulas of models/families/. Its README.md gives their grammar.
namespace attn2d {

/// What a name or a formula stands for: nothing, a number, a text, or a list or object of the file.
struct Reading {
  std::optional<double> number;  ///< true and false are 1 and 0
  std::optional<std::string> text;
  const nlohmann::json* stored = nullptr;  ///< if it stands in a file as it is
  std::string key;                         ///< and under which key
  bool varies = false;                     ///< whether another layer may read something else

  bool given() const { return number || text || stored != nullptr; }
  bool never_given() const { return !varies && !given(); }
};

/// Texts are trimmed and put in lower case. Throws InputError for a list or a text so long that it
/// cannot describe layers.
Reading reading_of(const nlohmann::json& value, std::string_view key);

/// Throws InputError: "'key' must be `expected`, but is ...".
[[noreturn]] void refuse_reading(const Reading& reading, std::string_view expected);

/// `look_up` resolves names, among them the layer's index "i". A result that is a list is replaced
/// by the layer's element. Throws InputError for a value of the wrong kind.
Reading evaluate_formula(std::string_view formula,
                         const std::function<Reading(std::string_view name)>& look_up);

}  // namespace attn2d
