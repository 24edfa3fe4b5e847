#include "attn2d/sim/calibrate/keys.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <cmath>

#include "attn2d/sim/calibrate/sizes.hpp"
#include "attn2d/sim/cost/pcie_tree.hpp"

namespace attn2d {
namespace {

/// A fit looks at no more rows than this, evenly spread; residuals cover all of them.
constexpr std::size_t kMaxFittedRows = 600;

constexpr std::array kTreeKeys = {"node.root_rate", "node.switch_rate", "node.socket_rate"};

Keys node_link_keys(const NodeSpec& node) {
  if (node.gpus == 1) return {};
  Keys keys;
  // Before the links' rate, of which an all-reduce that the switch sums says little.
  if (node.interconnect == Interconnect::kNvswitch && node.switch_reduction_bytes_per_s > 0) {
    keys.emplace_back("node.switch_reduction_rate");
  }
  if (node.interconnect != Interconnect::kPcie) keys.emplace_back("node.nvlink_rate");
  if (!nvlink_joins_all(node.interconnect)) keys.emplace_back("node.pcie_rate");
  if (PcieTree(node).link_count() > 0) keys.emplace_back("node.root_rate");
  if (node.tree.switch_bytes_per_s != kUnlimited) keys.emplace_back("node.switch_rate");
  if (node.tree.socket_bytes_per_s != kUnlimited) keys.emplace_back("node.socket_rate");
  keys.insert(keys.end(), {"node.latency", "node.step_latency", "node.channel_rate", "node.fill",
                           "node.fill_size", "node.collective_rate", "node.send_rate"});
  return keys;
}

Keys network_link_keys(const NetworkSpec& network) {
  if (network.nic_bytes_per_s == 0) return {};
  Keys keys = {"network.rate", "network.latency", "network.step_latency", "network.send_rate",
               "network.collective_rate"};
  if (network.tuning.enabled) {
    keys.insert(keys.end(), {"network.ll128_step_latency", "network.tree_rate",
                             "network.ll_step_latency", "network.ll_rate"});
  } else {
    keys.insert(keys.end(), {"network.fill", "network.fill_size"});
  }
  keys.emplace_back("network.crowded_send_rate");
  if (network.nics > 1) keys.emplace_back("network.node_collective_rate");
  return keys;
}

/// No fit passes a wire's rate, unless the measurements show that the base has the wrong wire.
double fastest_rate(const NumberField& field, Topology& topology) {
  for (const WiredRate& rate : kWiredRates) {
    const double wire = field.key == rate.key ? number_field(topology, rate.wire_key).value() : 0;
    if (wire > 0) return std::max(wire, field.value());
  }
  return 1e14;
}

Unknown unknown_for(const NumberField& field, Topology& topology) {
  Topology defaults;
  Unknown unknown{field.value(), number_field(defaults, field.key).value(), field.least,
                  field.most};
  // Without any rate the tree's links would go, and with them the numbers of all later links.
  const bool of_tree = std::ranges::count(kTreeKeys, field.key) > 0;
  if (unknown.neutral < field.least || of_tree) unknown.neutral = unknown.base;
  if (field.unit == Unit::kSeconds) unknown.least = 1e-7;
  // Two nodes cannot tell a step's latency from a call's, and no hop beats what NCCL plans with.
  if (field.key.starts_with("network.ll") && field.unit == Unit::kSeconds) {
    unknown.least = unknown.neutral;
  }
  if (field.unit == Unit::kBytesPerS) unknown.most = fastest_rate(field, topology);
  if (field.unit == Unit::kBytes) {
    unknown.least = 1e4;
    unknown.most = 1e8;
  }
  if (unknown.least == 0) unknown.least = 1e-3;
  return unknown;
}

std::vector<Estimate> fit_fields(const std::vector<NumberField>& fields,
                                 const Observations& observations, Topology& topology) {
  std::vector<Unknown> unknowns;
  std::vector<std::size_t> fitted;  // by unknown, its field
  std::vector<Estimate> estimates;
  for (const NumberField& field : fields) {
    if (!observations.empty() && sizes_can_determine(field, observations, topology)) {
      unknowns.push_back(unknown_for(field, topology));
      fitted.push_back(estimates.size());
    }
    estimates.push_back({field.value()});
  }
  if (unknowns.empty()) return estimates;
  const std::size_t rows = std::min(observations.size(), kMaxFittedRows);
  const std::vector<Estimate> found = robust_fit(unknowns, [&](const std::vector<double>& values) {
    for (std::size_t i = 0; i < fitted.size(); ++i) *fields[fitted[i]].real = values[i];
    std::vector<double> residuals(rows);
    for (std::size_t row = 0; row < rows; ++row) {
      const Observation& observation = observations[row * observations.size() / rows];
      residuals[row] = std::log(observation.predict_s(topology) / observation.measured_s);
    }
    return residuals;
  });
  for (std::size_t i = 0; i < fitted.size(); ++i) estimates[fitted[i]] = found[i];
  return estimates;
}

}  // namespace

Keys memory_keys(const std::vector<MemoryTiming>& passes) {
  const bool hides_launch = std::ranges::any_of(passes, &MemoryTiming::waits_for_host);
  return {"gpu.memory_rate", hides_launch ? "host.kernel" : "gpu.launch", "attention.merge_passes"};
}

Keys kernel_keys() {
  Keys keys;
  for (const char* key : {"efficiency", "row_overhead", "softmax_share", "setup"}) {
    keys.push_back(fmt::format("attention.forward.{}", key));
    keys.push_back(fmt::format("attention.backward.{}", key));
  }
  return keys;
}

Keys link_keys(const Topology& topology, TopologyPart part) {
  return part == TopologyPart::kNode ? node_link_keys(topology.node)
                                     : network_link_keys(topology.network);
}

Keys keys_for_sends_alone(Keys keys, const Observations& sends, Topology topology) {
  constexpr double kMostSlowdownOfSameKind = 2.5;
  constexpr double kNearlyFull = 0.9;
  const auto is_cap = [](const std::string& key) {
    return key.ends_with("send_rate") || key.ends_with("channel_rate");
  };
  const auto is_set_cap = [&](const std::string& key) {
    return is_cap(key) && number_field(topology, key).value() != kUnlimited;
  };
  const bool of_node = part_of_key(keys.front()) == TopologyPart::kNode;
  if (sends.empty() || std::ranges::none_of(keys, is_set_cap) ||
      (of_node && topology.node.interconnect != Interconnect::kNvswitch)) {
    return keys;
  }
  const char* link = of_node ? "node.nvlink_rate" : "network.rate";
  const double link_rate = number_field(topology, link).value();
  const auto is_of_another_kind = [&](const Observation& row) {
    return row.measured_s > kMostSlowdownOfSameKind * row.predict_s(topology);
  };
  const auto fills_link = [&](const Observation& row) {
    return row.work / row.measured_s > kNearlyFull * link_rate;
  };
  if (std::ranges::all_of(sends, is_of_another_kind)) {
    if (sends.size() == 1) std::erase_if(keys, is_cap);
  } else if (std::ranges::none_of(sends, fills_link)) {
    std::erase(keys, link);
  }
  return keys;
}

void fit_keys(const Keys& keys, const Observations& observations, Calibration& calibration) {
  std::vector<NumberField> fields;
  std::vector<double> bases;
  for (const std::string& key : keys) {
    fields.push_back(number_field(calibration.topology, key));
    bases.push_back(fields.back().value());
  }
  std::vector<Estimate> estimates = fit_fields(fields, observations, calibration.topology);
  for (std::size_t i = 0; i < fields.size(); ++i) {
    *fields[i].real = estimates[i].value;
    const auto known = std::ranges::find(calibration.parameters, keys[i], &FittedParameter::key);
    if (known != calibration.parameters.end()) {
      bases[i] = known->base;
      // An earlier fit may have moved it, and this one left it there.
      if (estimates[i].finding == Finding::kUndetermined && estimates[i].value != known->base) {
        estimates[i].finding = Finding::kLoose;
      }
      calibration.parameters.erase(known);
    }
    calibration.parameters.push_back({keys[i], fields[i].unit, bases[i], estimates[i]});
  }
}

void lower_link_to_collectives(TopologyPart part, const Observations& observations,
                               Calibration& calibration) {
  Topology& topology = calibration.topology;
  const bool has_nvlink = topology.node.interconnect != Interconnect::kPcie;
  const char* node_key = has_nvlink ? "node.nvlink_rate" : "node.pcie_rate";
  const char* link_key = part == TopologyPart::kNode ? node_key : "network.rate";
  const auto link = std::ranges::find(calibration.parameters, link_key, &FittedParameter::key);
  if (link == calibration.parameters.end() || link->estimate.finding == Finding::kDetermined)
    return;
  std::vector<FittedParameter*> caps;
  for (FittedParameter& parameter : calibration.parameters) {
    const std::string& key = parameter.key;
    const bool caps_collectives = key.ends_with("collective_rate") || key.ends_with("tree_rate");
    if (caps_collectives && part_of_key(key) == part &&
        parameter.estimate.finding != Finding::kUndetermined) {
      caps.push_back(&parameter);
    }
  }
  // The base may know of such a cap, and of a faster link from rows that these do not contradict.
  constexpr double kShareOfKnownCap = 0.9;
  if (std::ranges::all_of(caps, [](const FittedParameter* cap) {
        return cap->estimate.value >= kShareOfKnownCap * cap->base;
      })) {
    return;
  }

  const Topology fitted = topology;
  const auto predicts_the_same = [&] {
    constexpr double kSameShare = 0.005;
    return std::ranges::all_of(observations, [&](const Observation& row) {
      return std::abs(row.predict_s(topology) / row.predict_s(fitted) - 1) < kSameShare;
    });
  };
  const NumberField rate = number_field(topology, link_key);
  double low = rate.least, high = rate.value();
  while (high > 1.001 * low) {
    *rate.real = std::sqrt(low * high);
    (predicts_the_same() ? high : low) = *rate.real;
  }
  // The rows crossed no such link if it can be as slow as it likes.
  *rate.real = low == rate.least ? link->estimate.value : high;
  if (*rate.real == link->estimate.value) return;
  link->estimate = caps.front()->estimate;
  link->estimate.value = high;
  for (FittedParameter* cap : caps) {
    double& value = *number_field(topology, cap->key).real;
    value = cap->base;
    if (predicts_the_same()) cap->estimate = {cap->base};
    value = cap->estimate.value;
  }
}

}  // namespace attn2d
