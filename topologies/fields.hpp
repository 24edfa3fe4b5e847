#pragma once

#include <array>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "attn2d/topologies/topology.hpp"

// The keys of a topology file, listed once for the reader, the writer and calibration.
namespace attn2d {

enum class Unit : std::uint8_t { kCount, kRatio, kSeconds, kBytes, kBytesPerS, kFlopsPerS };

/// A number inside one Topology.
struct NumberField {
  std::string key;  ///< dotted, as in "network.rate"
  Unit unit = Unit::kRatio;
  double* real = nullptr;  ///< null for a count
  int* count = nullptr;
  double least = 0;
  double most = kUnlimited;
  const char* meaning = "";
  bool may_be_zero = false;  ///< a rate whose link or feature is absent at 0

  double value() const { return real != nullptr ? *real : *count; }
};

/// They point into `topology`, and are grouped by table.
std::vector<NumberField> number_fields(Topology& topology);

/// The key must exist.
NumberField number_field(Topology& topology, std::string_view key);

/// A link's rate, and the key of the datasheet's rate that bounds it.
struct WiredRate {
  const char* key;
  const char* wire_key;
};
inline constexpr std::array<WiredRate, 3> kWiredRates = {{
    {"node.nvlink_rate", "node.nvlink_wire_rate"},
    {"node.pcie_rate", "node.pcie_wire_rate"},
    {"network.rate", "network.wire_rate"},
}};

/// With its unit, as a file would have it but without quotes.
std::string format_quantity(double value, Unit unit, int digits);

// The words of a file, in the order of each enum.
const std::vector<std::string>& provenance_words();
const std::vector<std::string>& attention_calls_words();
const std::vector<std::string>& interconnect_words();
const std::vector<std::string>& fabric_words();
const std::vector<std::string>& straggler_part_words();

inline constexpr int kTopologyFormat = 1;

}  // namespace attn2d
