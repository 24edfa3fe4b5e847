#include "attn2d/topologies/gpus.hpp"

#include <algorithm>
#include <cctype>
#include <charconv>
#include <sstream>

#include "attn2d/support/embedded.hpp"
#include "attn2d/support/names.hpp"
#include "attn2d/topologies/reader.hpp"
#include "attn2d/topologies/toml_values.hpp"

namespace attn2d {

EmbeddedFiles known_gpus_file();

namespace {

std::vector<std::string> words_of_name(std::string_view name) {
  std::string words = lowercase(name);
  std::ranges::replace_if(
      words, [](unsigned char c) { return std::isalnum(c) == 0; }, ' ');
  return split(words, ' ');
}

const toml::table& known_gpus() {
  static const toml::table gpus = parse_toml(known_gpus_file().front().text, "gpus.toml");
  return gpus;
}

/// The longest title whose words are all in the name; empty if there is none.
std::string known_title(const std::string& name) {
  const std::vector<std::string> words = words_of_name(name);
  const auto is_in_name = [&](const auto& word) { return std::ranges::count(words, word) > 0; };
  std::string longest;
  for (const auto& entry : known_gpus()) {
    const std::string_view title = entry.first.str();
    if (title.size() > longest.size() && std::ranges::all_of(words_of_name(title), is_in_name)) {
      longest = title;
    }
  }
  return longest;
}

}  // namespace

std::string gpu_model(const std::string& name) {
  if (const std::string title = known_title(name); !title.empty()) return split(title, ' ').front();
  for (const std::string& word : words_of_name(name)) {
    const auto digits = std::ranges::count_if(word, [](char c) { return c >= '0' && c <= '9'; });
    if (digits >= 2 && !word.ends_with("gb")) return word;
  }
  return "";
}

std::optional<double> memory_bytes_in_name(const std::string& name) {
  constexpr int kLeastGib = 8;
  std::optional<double> bytes;
  for (const std::string& word : words_of_name(name)) {
    int gib = 0;
    const char* end = word.data() + word.size();
    const std::string_view unit(std::from_chars(word.data(), end, gib).ptr, end);
    if (unit == "gb" && gib >= kLeastGib) bytes = gib * 0x1p30;
  }
  return bytes;
}

std::optional<Topology> usual_cluster_of(const std::string& name) {
  const toml::table* table = known_gpus()[known_title(name)].as_table();
  if (table == nullptr) return std::nullopt;
  std::ostringstream text;
  text << *table;
  Topology cluster = parse_topology(text.str(), (*table)["base"].value_or(std::string()));
  cluster.gpu.name = name;
  double& memory_bytes = cluster.gpu.memory_bytes;
  memory_bytes = std::min(memory_bytes, memory_bytes_in_name(name).value_or(kUnlimited));
  return cluster;
}

}  // namespace attn2d
