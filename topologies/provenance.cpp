#include "attn2d/topologies/provenance.hpp"

#include <fmt/core.h>

#include "attn2d/support/text.hpp"

namespace attn2d {
namespace {

int trust_in(Provenance provenance) {
  return provenance == Provenance::kPoorFit ? -1 : static_cast<int>(provenance);
}

const char* origin_of_rates(Provenance provenance) {
  switch (provenance) {
    case Provenance::kCalibrated:
      return "are fitted to measurements";
    case Provenance::kFittedToPaper:
      return "are partly fitted to whole runs that a paper reports, not to microbenchmarks";
    case Provenance::kPoorFit:
      return "come from a fit that failed its checks";
    case Provenance::kDatasheet:
      break;
  }
  return "come from datasheets or other machines and are not calibrated, so real runs may well be "
         "slower (see attn2dsim calibrate)";
}

}  // namespace

const char* name_of(TopologyPart part) {
  constexpr std::array kNames = {"kernels", "node", "network"};
  return kNames.at(static_cast<std::size_t>(part));
}

TopologyPart part_of_key(std::string_view key) {
  if (key.starts_with("node.")) return TopologyPart::kNode;
  return key.starts_with("network.") ? TopologyPart::kNetwork : TopologyPart::kKernels;
}

TopologyParts links_in_use(int nodes, int gpus_per_node) {
  TopologyParts parts;
  if (gpus_per_node > 1) parts.push_back(TopologyPart::kNode);
  if (nodes > 1) parts.push_back(TopologyPart::kNetwork);
  return parts;
}

TopologyParts parts_in_use(int nodes, int gpus_per_node) {
  TopologyParts parts = links_in_use(nodes, gpus_per_node);
  parts.insert(parts.begin(), TopologyPart::kKernels);
  return parts;
}

Provenance provenance_of(const Topology& topology, TopologyPart part) {
  return topology.part_provenance.at(static_cast<std::size_t>(part)).value_or(topology.provenance);
}

void set_provenance(Topology& topology, TopologyPart part, Provenance provenance) {
  topology.part_provenance.at(static_cast<std::size_t>(part)) = provenance;
}

Provenance weakest_provenance(const Topology& topology, const TopologyParts& parts) {
  Provenance weakest = Provenance::kCalibrated;
  for (const TopologyPart part : parts) {
    const Provenance provenance = provenance_of(topology, part);
    if (trust_in(provenance) < trust_in(weakest)) weakest = provenance;
  }
  return weakest;
}

std::string provenance_sentence(const Topology& topology, const TopologyParts& parts) {
  std::vector<std::string> clauses;
  for (const Provenance provenance : {Provenance::kCalibrated, Provenance::kFittedToPaper,
                                      Provenance::kDatasheet, Provenance::kPoorFit}) {
    std::vector<std::string> names;
    for (const TopologyPart part : parts) {
      if (provenance_of(topology, part) == provenance) names.emplace_back(name_of(part));
    }
    if (names.size() == parts.size()) {
      return fmt::format("The topology's rates {}.", origin_of_rates(provenance));
    }
    if (names.empty()) continue;
    clauses.push_back(fmt::format("{} of the {} {}", clauses.empty() ? "The rates" : "those",
                                  join(names, " and the "), origin_of_rates(provenance)));
  }
  return join(clauses, "; ") + ".";
}

std::vector<std::string> provenance_warnings(const Topology& topology, const TopologyParts& parts) {
  std::vector<std::string> warnings;
  for (const TopologyPart part : parts) {
    if (provenance_of(topology, part) == Provenance::kPoorFit) {
      warnings.push_back(fmt::format("The calibration of the {} of topology {} failed its checks.",
                                     name_of(part), quote(topology.name)));
    }
    if (part == TopologyPart::kKernels && topology.attention.kernels == "attn2d-cuda") {
      warnings.push_back(fmt::format(
          "Topology {} has attn2drun's own kernels, so it predicts attn2drun. Training with "
          "FlashAttention or cuDNN is likely faster.",
          quote(topology.name)));
    }
  }
  return warnings;
}

}  // namespace attn2d
