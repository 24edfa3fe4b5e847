#include "attn2d/topologies/writer.hpp"

#include <fmt/core.h>
#include <toml++/toml.h>

#include <sstream>

#include "attn2d/support/text.hpp"
#include "attn2d/topologies/fields.hpp"
#include "attn2d/topologies/provenance.hpp"

namespace attn2d {
namespace {

constexpr int kWrittenDigits = 5;

std::string text_line(std::string_view key, std::string_view text) {
  std::ostringstream line;
  line << key << " = "
       << toml::toml_formatter(toml::value(to_valid_utf8(text)),
                               toml::format_flags::allow_unicode_strings)
       << '\n';
  return line.str();
}

template <typename Enum>
std::string choice_line(std::string_view key, Enum value, const std::vector<std::string>& words) {
  return text_line(key, words[static_cast<int>(value)]);
}

/// A table's keys that are not numbers.
std::string words_of_table(const std::string& table, const Topology& topology) {
  std::string text;
  if (table == "gpu") text += text_line("name", topology.gpu.name);
  if (table == "attention" && !topology.attention.kernels.empty()) {
    text += text_line("kernels", topology.attention.kernels);
  }
  if (table == "attention" && topology.attention.calls != AttentionCalls::kFused) {
    text += choice_line("calls", topology.attention.calls, attention_calls_words());
  }
  if (table == "node") {
    if (!topology.node.tree.peer_to_peer) text += "peer_to_peer = false\n";
    text += choice_line("interconnect", topology.node.interconnect, interconnect_words());
  }
  if (table == "network") {
    if (topology.network.tuning.enabled) text += "nccl_tuning = true\n";
    text += choice_line("fabric", topology.network.fabric, fabric_words());
    const std::string& platform = topology.network.simgrid_platform;
    if (!platform.empty()) text += text_line("simgrid_platform", platform);
  }
  return text;
}

/// Empty where the topology's own word holds for every part.
std::string part_provenance_table(const Topology& topology) {
  std::string lines;
  for (const TopologyPart part : kTopologyParts) {
    const Provenance provenance = provenance_of(topology, part);
    if (provenance == topology.provenance) continue;
    lines += choice_line(name_of(part), provenance, provenance_words());
  }
  return lines.empty() ? "" : "\n[part_provenance]\n" + lines;
}

std::string table_of(const NumberField& field) {
  const std::size_t dot = field.key.rfind('.');
  return dot == std::string::npos ? "" : field.key.substr(0, dot);
}

std::string number_line(const std::string& key, const NumberField& field,
                        const std::string& remark) {
  const char* quotes = field.unit == Unit::kCount || field.unit == Unit::kRatio ? "" : "\"";
  const std::string value = format_quantity(field.value(), field.unit, kWrittenDigits);
  return fmt::format("{:<40} # {}{}{}\n", fmt::format("{} = {}{}{}", key, quotes, value, quotes),
                     field.meaning, remark.empty() ? "" : "; ", remark);
}

}  // namespace

std::string to_toml(Topology topology, const std::map<std::string, std::string>& remarks) {
  std::string text = fmt::format("format = {}\n", kTopologyFormat);
  text += text_line("name", topology.name) + text_line("description", topology.description);
  text += choice_line("provenance", topology.provenance, provenance_words());

  Topology neutral;
  const std::vector<NumberField> defaults = number_fields(neutral);
  const std::vector<NumberField> fields = number_fields(topology);
  for (std::size_t i = 0; i < fields.size();) {
    const std::string table = table_of(fields[i]);
    std::string lines = words_of_table(table, topology);
    for (; i < fields.size() && table_of(fields[i]) == table; ++i) {
      if (fields[i].value() == defaults[i].value()) continue;
      const auto remark = remarks.find(fields[i].key);
      lines += number_line(fields[i].key.substr(fields[i].key.rfind('.') + 1), fields[i],
                           remark == remarks.end() ? "" : remark->second);
    }
    text += table.empty() || lines.empty() ? lines : fmt::format("\n[{}]\n{}", table, lines);
  }
  text += part_provenance_table(topology);
  for (const Straggler& straggler : topology.stragglers) {
    text += "\n[[straggler]]\n" + choice_line("part", straggler.part, straggler_part_words());
    text += fmt::format("gpu = {}\nslowdown = {}\n", straggler.gpu, straggler.slowdown);
  }
  return text;
}

}  // namespace attn2d
