#pragma once

#include <toml++/toml.h>

#include <functional>
#include <string>
#include <vector>

#include "attn2d/topologies/fields.hpp"

namespace attn2d {

/// Throws an InputError that names `source` and the line.
toml::table parse_toml(std::string_view text, const std::string& source);

/// Runs `read`, and adds the place of `node` to its InputError.
void at_toml_key(const toml::node& node, const std::string& source, const std::string& key,
                 const std::function<void()>& read);

/// Throws InputError if the file gives another `format`.
void check_toml_format(const toml::table& root, const std::string& source, int format);

// Single values. These throw an InputError that says what is wrong.

std::string toml_text(const toml::node& node);
bool toml_truth(const toml::node& node);

/// The index of the text among `words`.
int toml_word(const toml::node& node, const std::vector<std::string>& words);

template <typename Enum>
Enum toml_choice(const toml::node& node, const std::vector<std::string>& words) {
  return static_cast<Enum>(toml_word(node, words));
}

double toml_quantity(const toml::node& node, Unit unit);
double toml_quantity(const toml::node& node, Unit unit, double least, double most);

/// What the field is to become. With "none", "off" or false, that is its default.
double toml_number(const toml::node& node, const NumberField& field);

}  // namespace attn2d
