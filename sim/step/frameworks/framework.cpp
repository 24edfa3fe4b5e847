#include "attn2d/sim/step/frameworks/framework.hpp"

#include <fmt/core.h>

#include <filesystem>
#include <variant>

#include "attn2d/support/embedded.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/files.hpp"
#include "attn2d/support/names.hpp"
#include "attn2d/support/text.hpp"
#include "attn2d/topologies/toml_values.hpp"

namespace attn2d {

EmbeddedFiles framework_presets();

namespace {

constexpr int kFrameworkFormat = 1;
constexpr std::int64_t kMaxFrameworkBytes = 1 << 16;

struct FrameworkEntry {
  const char* key;
  std::variant<bool Framework::*, int Framework::*, double Framework::*> member;
  double least = 0;
  double most = 0;
  Unit unit = Unit::kRatio;
};

const std::vector<FrameworkEntry>& framework_entries() {
  static const std::vector<FrameworkEntry> entries = {
      {"fp32_gradients", &Framework::fp32_gradients},
      {"overlaps_weights", &Framework::overlaps_weights},
      {"lowest_zero", &Framework::lowest_zero, 0, 3, Unit::kCount},
      {"shards_gradients_in_pipeline", &Framework::shards_gradients_in_pipeline},
      {"tiles_loss", &Framework::tiles_loss},
      {"tiles_mlp", &Framework::tiles_mlp},
      {"logit_bytes", &Framework::logit_bytes, 0, 100},
      {"expert_input_copies", &Framework::expert_input_copies, 0, 100},
      {"activation_function_copies", &Framework::activation_function_copies, 0, 100},
      {"allocator_slack", &Framework::allocator_slack, 0, 1},
      {"keeps_stage_gathered", &Framework::keeps_stage_gathered},
      {"elementwise_passes", &Framework::elementwise_passes, 0, 100},
      {"optimizer_passes", &Framework::optimizer_passes, 0, 100},
      {"fp8_cast_bytes", &Framework::fp8_cast_bytes, 0, 100},
      {"selective_product_share", &Framework::selective_product_share, 0, 1},
      {"tensor_overlap_cost", &Framework::tensor_overlap_cost, 0, 1},
      {"layer_issue", &Framework::layer_issue_s, 0, 10, Unit::kSeconds},
      {"expert_sync", &Framework::expert_sync_s, 0, 10, Unit::kSeconds},
      {"overlaps_stage_transfers", &Framework::overlaps_stage_transfers},
      {"overlaps_offload", &Framework::overlaps_offload},
      {"dispatches_once_per_node", &Framework::dispatches_once_per_node}};
  return entries;
}

void read_entry(const FrameworkEntry& entry, const toml::node& node, Framework& framework) {
  if (const auto* flag = std::get_if<bool Framework::*>(&entry.member)) {
    framework.** flag = toml_truth(node);
    return;
  }
  const double value = toml_quantity(node, entry.unit, entry.least, entry.most);
  if (const auto* count = std::get_if<int Framework::*>(&entry.member)) {
    framework.** count = static_cast<int>(value);
  } else {
    framework.*std::get<double Framework::*>(entry.member) = value;
  }
}

void read_framework_key(const std::string& key, const toml::node& node, Framework& framework) {
  if (key == "format") return;
  if (key == "base") {
    framework = load_framework(framework_names()[toml_word(node, framework_names())]);
    return;
  }
  if (key == "launcher") {
    framework.launcher =
        toml_choice<Launcher>(node, {"megatron", "torchtitan", "deepspeed", "transformers"});
    return;
  }
  std::vector<std::string> known = {"format", "base", "launcher"};
  for (const FrameworkEntry& entry : framework_entries()) {
    if (key == entry.key) return read_entry(entry, node, framework);
    known.emplace_back(entry.key);
  }
  const std::string hint = hint_for(key, known);
  throw InputError("unknown key" + (hint.empty() ? "; docs/frameworks.md lists the keys" : hint));
}

Framework parse_framework(std::string_view text, const std::string& source) {
  const toml::table table = parse_toml(text, source);
  if (table.empty()) throw InputError(fmt::format("{} has no entries", quote(source)));
  Framework framework;
  const auto read = [&](const std::string& key) {
    if (const toml::node* node = table.get(key)) {
      at_toml_key(*node, source, key, [&] { read_framework_key(key, *node, framework); });
    }
  };
  check_toml_format(table, source, kFrameworkFormat);
  read("base");
  for (const auto& entry : table) {
    if (entry.first != "base") read(std::string(entry.first.str()));
  }
  framework.name = std::filesystem::path(source).stem().string();
  framework.source = source;
  return framework;
}

}  // namespace

std::vector<std::string> framework_names() {
  std::vector<std::string> names = {"none"};
  for (const EmbeddedFile& preset : framework_presets()) names.emplace_back(preset.name);
  return names;
}

Framework load_framework(const std::string& name_or_path) {
  const std::string name = lowercase(trim(name_or_path));
  if (name == "none") return {};
  for (const EmbeddedFile& preset : framework_presets()) {
    if (preset.name == name) return parsed_preset<parse_framework>(preset);
  }
  if (!path_exists(name_or_path) && name_or_path.find_first_of("/.") == std::string::npos) {
    throw InputError(unknown_name_message("framework", name_or_path, framework_names()));
  }
  return parse_framework(read_text_file(name_or_path, "framework", kMaxFrameworkBytes),
                         name_or_path);
}

}  // namespace attn2d
