#include "attn2d/topologies/reader.hpp"

#include <fmt/core.h>
#include <toml++/toml.h>

#include <algorithm>
#include <filesystem>
#include <set>

#include "attn2d/support/embedded.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/files.hpp"
#include "attn2d/support/names.hpp"
#include "attn2d/support/text.hpp"
#include "attn2d/topologies/fields.hpp"
#include "attn2d/topologies/kernels.hpp"
#include "attn2d/topologies/provenance.hpp"
#include "attn2d/topologies/toml_values.hpp"

namespace attn2d {

EmbeddedFiles topology_presets();

namespace {

constexpr std::int64_t kMaxTopologyBytes = 1 << 20;
constexpr std::size_t kMaxStragglers = 1024;

const EmbeddedFile* find_topology_preset(std::string_view name) {
  for (const EmbeddedFile& preset : topology_presets()) {
    if (preset.name == lowercase(trim(name))) return &preset;
  }
  return nullptr;
}

class TopologyReader {
 public:
  explicit TopologyReader(std::string source) : source_(std::move(source)) {}

  Topology read(const toml::table& root) {
    check_toml_format(root, source_, kTopologyFormat);
    if (const toml::node* base = root.get("base")) at(*base, "base", [&] { start_from(*base); });
    topology_.name = std::filesystem::path(source_).stem().string();
    choose_inherited_kernels(root["attention"]["kernels"].value_or(std::string()));
    fields_ = number_fields(topology_);
    read_table(root, "");
    settle_provenance();
    forget_replaced_wires();
    check_whole();
    settle_other_kernels();
    return topology_;
  }

 private:
  void at(const toml::node& node, const std::string& key, const std::function<void()>& read) const {
    at_toml_key(node, source_, key, read);
  }

  void require(bool condition, std::string_view complaint) const {
    if (!condition) throw InputError(fmt::format("{}: {}", printable(source_), complaint));
  }

  void start_from(const toml::node& base) {
    const std::string name = toml_text(base);
    const EmbeddedFile* preset = find_topology_preset(name);
    if (preset == nullptr) {
      throw InputError(unknown_name_message("preset", name, topology_preset_names()));
    }
    topology_ = parsed_preset<parse_topology>(*preset);
    topology_.description = fmt::format("based on {}", topology_.name);
  }

  /// The file's own figures then go on top of those of the base's kernels of that name.
  void choose_inherited_kernels(const std::string& name) {
    if (std::ranges::count(kernel_names(topology_), name) > 0) use_kernels(topology_, name);
  }

  static std::string provenance_key(TopologyPart part) {
    return fmt::format("part_provenance.{}", name_of(part));
  }

  /// A preset's word for its figures does not cover figures that were typed over them.
  void settle_provenance() {
    const bool has_own_word = given_.contains("provenance");
    for (const TopologyPart part : kTopologyParts) {
      if (given_.contains(provenance_key(part))) continue;
      if (has_own_word) {
        topology_.part_provenance.at(static_cast<std::size_t>(part)).reset();
      } else {
        set_provenance(topology_, part,
                       changed_parts_.contains(part) ? Provenance::kDatasheet
                                                     : provenance_of(topology_, part));
      }
    }
    if (has_own_word) return;
    topology_.provenance =
        weakest_provenance(topology_, {kTopologyParts.begin(), kTopologyParts.end()});
  }

  /// A file that gives a link another rate may mean another kind of link than its base's.
  void forget_replaced_wires() {
    for (const WiredRate& rate : kWiredRates) {
      if (given_.contains(rate.key) && !given_.contains(rate.wire_key)) {
        *number_field(topology_, rate.wire_key).real = 0;
      }
    }
  }

  bool is_table_name(const std::string& key) const {
    if (key == "part_provenance") return true;
    return std::any_of(fields_.begin(), fields_.end(),
                       [&](const NumberField& field) { return field.key.starts_with(key + "."); });
  }

  void read_table(const toml::table& table, const std::string& prefix) {
    for (const auto& entry : table) {
      const std::string key = prefix + std::string(entry.first.str());
      const toml::node& node = entry.second;
      if (key == "straggler") {
        read_stragglers(node);
      } else if (node.is_table() && is_table_name(key)) {
        read_table(*node.as_table(), key + ".");
      } else if (key != "format" && key != "base") {
        at(node, key, [&] { read_value(key, node); });
      }
    }
  }

  void read_value(const std::string& key, const toml::node& node) {
    given_.insert(key);
    for (const TopologyPart part : kTopologyParts) {
      if (key != provenance_key(part)) continue;
      set_provenance(topology_, part, toml_choice<Provenance>(node, provenance_words()));
      return;
    }
    const auto read_switch = [&](bool& value) {
      if (value != toml_truth(node)) changed_parts_.insert(part_of_key(key));
      value = toml_truth(node);
    };
    if (key == "name") {
      topology_.name = toml_text(node);
    } else if (key == "description") {
      topology_.description = toml_text(node);
    } else if (key == "provenance") {
      topology_.provenance = toml_choice<Provenance>(node, provenance_words());
    } else if (key == "gpu.name") {
      topology_.gpu.name = toml_text(node);
    } else if (key == "attention.kernels") {
      topology_.attention.kernels = toml_text(node);
    } else if (key == "attention.calls") {
      topology_.attention.calls = toml_choice<AttentionCalls>(node, attention_calls_words());
    } else if (key == "node.peer_to_peer") {
      read_switch(topology_.node.tree.peer_to_peer);
    } else if (key == "network.nccl_tuning") {
      read_switch(topology_.network.tuning.enabled);
    } else if (key == "node.interconnect") {
      topology_.node.interconnect = toml_choice<Interconnect>(node, interconnect_words());
      changed_parts_.insert(part_of_key(key));
    } else if (key == "network.fabric") {
      topology_.network.fabric = toml_choice<Fabric>(node, fabric_words());
      changed_parts_.insert(part_of_key(key));
    } else if (key == "network.simgrid_platform") {
      const std::filesystem::path folder = std::filesystem::absolute(source_).parent_path();
      topology_.network.simgrid_platform = (folder / toml_text(node)).string();
      changed_parts_.insert(part_of_key(key));
    } else {
      read_number(key, node);
    }
  }

  void read_number(const std::string& key, const toml::node& node) {
    const auto field = std::find_if(fields_.begin(), fields_.end(),
                                    [&](const NumberField& known) { return known.key == key; });
    if (field == fields_.end()) throw InputError(unknown_key_complaint(key));
    const double value = toml_number(node, *field);
    const bool is_timed = key != "nodes" && key != "node.host_memory";
    if (is_timed && value != field->value()) changed_parts_.insert(part_of_key(key));
    if (field->real != nullptr) {
      *field->real = value;
    } else {
      *field->count = static_cast<int>(value);
    }
  }

  std::string unknown_key_complaint(const std::string& key) const {
    if (is_table_name(key)) return fmt::format("expected a table, written [{}]", key);
    std::vector<std::string> known = {"format",
                                      "base",
                                      "name",
                                      "description",
                                      "provenance",
                                      "straggler",
                                      "gpu.name",
                                      "node.interconnect",
                                      "node.peer_to_peer",
                                      "network.nccl_tuning",
                                      "network.fabric",
                                      "network.simgrid_platform",
                                      "attention.kernels",
                                      "attention.calls",
                                      "part_provenance"};
    for (const TopologyPart part : kTopologyParts) known.push_back(provenance_key(part));
    for (const NumberField& field : fields_) {
      known.push_back(field.key);
      known.push_back(field.key.substr(0, field.key.rfind('.')));
    }
    // A key that is spelt right is most likely under the wrong table.
    const std::string last = key.substr(key.rfind('.') + 1);
    std::vector<std::string> namesakes;
    std::copy_if(known.begin(), known.end(), std::back_inserter(namesakes),
                 [&](const std::string& name) { return name.substr(name.rfind('.') + 1) == last; });
    const bool misplaced = !namesakes.empty() && last != "rate";
    if (misplaced) return fmt::format("unknown key; did you mean '{}'?", namesakes.front());
    const std::string hint = hint_for(key, known);
    return "unknown key" + (hint.empty() ? "; docs/topologies.md lists the keys" : hint);
  }

  void read_stragglers(const toml::node& node) {
    at(node, "straggler", [&] {
      if (!node.is_array_of_tables()) throw InputError("write each one as a [[straggler]] table");
      if (node.as_array()->size() > kMaxStragglers) {
        throw InputError(fmt::format("more than the limit of {}", kMaxStragglers));
      }
    });
    for (const toml::node& element : *node.as_array()) {
      const toml::table& table = *element.as_table();
      Straggler& straggler = topology_.stragglers.emplace_back();
      for (const auto& entry : table) {
        const std::string key(entry.first.str());
        at(entry.second, "straggler." + key, [&] { read_into(straggler, key, entry.second); });
      }
      at(table, "straggler", [&] {
        if (!table.contains("gpu") || !table.contains("slowdown")) {
          throw InputError("needs a gpu and a slowdown");
        }
      });
    }
  }

  static void read_into(Straggler& straggler, const std::string& key, const toml::node& node) {
    if (key == "part") {
      straggler.part = toml_choice<Straggler::Part>(node, straggler_part_words());
    } else if (key == "gpu") {
      straggler.gpu = static_cast<int>(toml_quantity(node, Unit::kCount, 0, kMaxTopologyGpus - 1));
    } else if (key == "slowdown") {
      straggler.slowdown = toml_quantity(node, Unit::kRatio, 1, 1000);
    } else {
      throw InputError(unknown_name_message("key", key, {"part", "gpu", "slowdown"}));
    }
  }

  void check_whole() const {
    const NodeSpec& node = topology_.node;
    const NetworkSpec& network = topology_.network;
    require(topology_.gpu.peak_flops_per_s > 0,
            "gpu.peak is missing; add it, as in peak = \"312 TFLOP/s\" under [gpu], or start from "
            "a preset with base = \"dgx-h100\"");
    require(topology_.gpu.reserved_bytes < topology_.gpu.memory_bytes,
            "gpu.reserved_memory must be less than gpu.memory");
    require(topology_.gpus() <= kMaxTopologyGpus,
            fmt::format("nodes x node.gpus is past the limit of {} GPUs", kMaxTopologyGpus));
    require(network.nics <= node.gpus,
            "network.nics is more than node.gpus, but a GPU uses one NIC; give fewer, faster NICs");
    require(
        node.gpus == 1 || node.interconnect == Interconnect::kPcie || node.nvlink_bytes_per_s > 0,
        "node.nvlink_rate is missing; add it, or set node.interconnect = \"pcie\"");
    require(node.gpus == 1 || nvlink_joins_all(node.interconnect) || node.pcie_bytes_per_s > 0,
            "node.pcie_rate is missing, and this node.interconnect needs it");
    require(node.tree.gpus_per_socket >= node.gpus ||
                node.tree.gpus_per_socket % node.tree.gpus_per_switch == 0,
            "node.gpus_per_socket must be a multiple of node.gpus_per_switch");
    require(
        topology_.nodes == 1 || network.nic_bytes_per_s > 0 || !network.simgrid_platform.empty(),
        "network.rate is missing; add it, as in rate = \"400Gb/s\" under [network]");
    const bool has_switch_links =
        network.fabric == Fabric::kTorus || network.fabric == Fabric::kDragonfly;
    require(!has_switch_links || network.link_bytes_per_s > 0,
            "network.link_rate is missing, and a torus or a dragonfly needs it");
    require(network.oversubscription == 1 || network.fabric == Fabric::kFatTree ||
                network.fabric == Fabric::kDragonfly,
            "network.oversubscription needs network.fabric = \"fat-tree\" or \"dragonfly\"");
  }

  /// Either efficiency, turned off, takes the whole family away.
  void settle_other_kernels() {
    for (std::size_t index = 0; index < kKernelFamilyNames.size(); ++index) {
      KernelFamily& family = topology_.other_kernels[index];
      if (family == KernelFamily()) continue;
      const std::string table = fmt::format("kernels.{}", kKernelFamilyNames[index]);
      require(
          topology_.attention.kernels != kKernelFamilyNames[index],
          fmt::format("{} are the default kernels; write their figures under [attention]", table));
      for (const auto& [pass, key] : {std::pair(family.forward, ".forward.efficiency"),
                                      std::pair(family.backward, ".backward.efficiency")}) {
        if (pass.efficiency > 0) continue;
        require(given_.contains(table + key), fmt::format("{}{} is missing", table, key));
        family = {};
        break;
      }
    }
  }

  std::string source_;
  Topology topology_;
  std::vector<NumberField> fields_;
  std::set<std::string> given_;  ///< keys
  std::set<TopologyPart> changed_parts_;
};

}  // namespace

std::vector<std::string> topology_preset_names() {
  std::vector<std::string> names;
  for (const EmbeddedFile& preset : topology_presets()) names.emplace_back(preset.name);
  return names;
}

Topology load_topology(const std::string& name_or_path) {
  if (const EmbeddedFile* preset = find_topology_preset(name_or_path)) {
    return parsed_preset<parse_topology>(*preset);
  }
  if (!path_exists(name_or_path) && name_or_path.find_first_of("/.") == std::string::npos) {
    throw InputError(unknown_name_message("topology", name_or_path, topology_preset_names()));
  }
  return parse_topology(read_text_file(name_or_path, "topology", kMaxTopologyBytes), name_or_path);
}

Topology parse_topology(std::string_view text, const std::string& source) {
  return TopologyReader(source).read(parse_toml(text, source));
}

}  // namespace attn2d
