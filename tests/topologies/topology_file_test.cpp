#include <gmock/gmock.h>

#include "attn2d/support/errors.hpp"
#include "attn2d/topologies/fields.hpp"
#include "attn2d/topologies/provenance.hpp"
#include "attn2d/topologies/reader.hpp"
#include "attn2d/topologies/writer.hpp"

namespace attn2d {
namespace {

using ::testing::HasSubstr;

const std::string kBased = "base = \"dgx-h100\"\n";

std::string topology_complaint(const std::string& text) {
  try {
    parse_topology(text, "mine.toml");
  } catch (const InputError& error) {
    return error.what();
  }
  return "accepted";
}

TEST(TopologyFile, ReadsUnitsAsTyped) {
  const Topology topology = parse_topology(
      "format = 1\nnodes = 4\n[gpu]\npeak = \"100 TFLOP/s\"\nmemory = \"2GiB\"\n"
      "[network]\nrate = \"400Gbps\"\nlatency = \"25us\"\nsend_rate = \"unlimited\"\n",
      "some/folder/mine.toml");
  EXPECT_EQ(topology.name, "mine");
  EXPECT_EQ(topology.gpus(), 4);
  EXPECT_EQ(topology.provenance, Provenance::kDatasheet);
  EXPECT_DOUBLE_EQ(topology.gpu.peak_flops_per_s, 1e14);
  EXPECT_DOUBLE_EQ(topology.gpu.memory_bytes, 2147483648.0);
  EXPECT_DOUBLE_EQ(topology.network.nic_bytes_per_s, 50e9);
  EXPECT_DOUBLE_EQ(topology.network.connection.latency_s, 25e-6);
  EXPECT_EQ(topology.network.connection.send_bytes_per_s, kUnlimited);
}

TEST(TopologyFile, ABaseKeepsItsProvenanceUntilAFigureChanges) {
  EXPECT_EQ(parse_topology(kBased + "nodes = 2", "a").provenance, Provenance::kCalibrated);
  const Topology changed = parse_topology(kBased + "network.rate = \"1GB/s\"", "a");
  EXPECT_EQ(changed.provenance, Provenance::kDatasheet);
  EXPECT_EQ(changed.node.gpus, 8);
  EXPECT_DOUBLE_EQ(changed.network.nic_bytes_per_s, 1e9);
}

TEST(TopologyFile, EachPartHasItsOwnProvenance) {
  const Topology read = parse_topology(
      kBased + "network.rate = \"1GB/s\"\npart_provenance.node = \"poorly fitted\"", "a");
  for (const Topology& topology : {read, parse_topology(to_toml(read), "b")}) {
    EXPECT_EQ(topology.provenance, Provenance::kPoorFit);
    EXPECT_EQ(weakest_provenance(topology, parts_in_use(1, 1)), Provenance::kCalibrated);
    EXPECT_EQ(weakest_provenance(topology, parts_in_use(2, 1)), Provenance::kDatasheet);
    EXPECT_THAT(provenance_warnings(topology, parts_in_use(1, 8)),
                ::testing::ElementsAre(HasSubstr("node")));
    EXPECT_EQ(topology.network.wire_bytes_per_s, 0) << "the base's wire is not this link's";
  }
}

TEST(TopologyFile, EveryInheritedCapAndFeatureCanBeTurnedOff) {
  Topology neutral;
  for (const NumberField& field : number_fields(neutral)) {
    if (field.key == "gpu.peak" || field.key == "node.gpus" || field.key == "node.nvlink_rate" ||
        field.key == "network.rate") {
      continue;
    }
    Topology topology = parse_topology(kBased + field.key + " = \"none\"", "a");
    EXPECT_EQ(number_field(topology, field.key).value(), field.value()) << field.key;
  }
  for (const char* off : {"0", "\"0 GB/s\"", "\"off\"", "false"}) {
    const Topology topology = parse_topology(kBased + "node.switch_reduction_rate = " + off, "a");
    EXPECT_EQ(topology.node.switch_reduction_bytes_per_s, 0) << off;
  }
}

TEST(TopologyFile, EveryMistakeIsNamedWithItsLine) {
  const std::vector<std::pair<std::string, std::string>> cases = {
      {"[network]\nlatancy = \"1us\"",
       "mine.toml:3: 'network.latancy': unknown key; did you mean 'network.latency'?"},
      {"[netwrok]\nrate = \"1GB/s\"",
       "mine.toml:2: 'netwrok': unknown key; did you mean 'network'"},
      {"[network]\nnodes = 3", "did you mean 'nodes'?"},
      {"network = 3", "expected a table"},
      {"network.rate = 400", "with its unit"},
      {"network.rate = \"400gb/s\"", "mine.toml:2: 'network.rate'"},
      {"network.rate = \"0 GB/s\"", "out of range"},
      {"network.rate = \"unlimited\"", "out of range"},
      {"network.send_rate = 0", "write \"none\""},
      {"network.fabric = \"fattree\"", "did you mean 'fat-tree'?"},
      {"network.fabric = \"torus\"", "network.link_rate is missing"},
      {"network.oversubscription = 4", "needs network.fabric"},
      {"network.nics = 9", "more than node.gpus"},
      {"gpu.gemm_efficiency = nan", "out of range"},
      {"nodes = 0", "out of range"},
      {"nodes = 2.5", "whole number"},
      {"nodes = 30000", "past the limit"},
      {"format = 2", "upgrade"},
      {"nodes = ", "mine.toml:2: not valid TOML"},
      {"[[straggler]]\ngpu = 1", "needs a gpu and a slowdown"},
      {"[[straggler]]\ngpu = 1\nslowdwn = 2", "did you mean 'slowdown'?"},
      {"x = " + std::string(5000, '['), "nest"},
  };
  for (const auto& entry : cases) {
    EXPECT_THAT(topology_complaint(kBased + entry.first), HasSubstr(entry.second));
  }
  EXPECT_THAT(topology_complaint("nodes = 1"), HasSubstr("gpu.peak is missing"));
  EXPECT_THAT(topology_complaint("base = \"dgx-h10\""), HasSubstr("did you mean 'dgx-h100'?"));
}

TEST(TopologyFile, AnUnknownPresetGetsTheNearest) {
  EXPECT_THAT([] { load_topology("ethernet46"); },
              ::testing::ThrowsMessage<InputError>(HasSubstr("'ethernet64'")));
}

TEST(TopologyFile, EveryPresetSurvivesWritingAndReading) {
  EXPECT_THAT(
      topology_preset_names(),
      ::testing::IsSupersetOf({"ethernet64", "ethernet-a100", "dgx-a100", "dgx-h100", "a100-4nic",
                               "gb200-nvl72", "fat-tree", "torus", "dragonfly"}));
  for (const std::string& name : topology_preset_names()) {
    Topology written = load_topology(name);
    written.description = "quote \" backslash \\ line\nend";
    written.stragglers = {{Straggler::Part::kNic, 3, 2.5}};
    Topology read = parse_topology(to_toml(written), "copy.toml");
    EXPECT_EQ(read.name, name);
    EXPECT_EQ(read.description, written.description);
    EXPECT_EQ(read.provenance, written.provenance);
    EXPECT_EQ(read.node.interconnect, written.node.interconnect);
    EXPECT_EQ(read.network.fabric, written.network.fabric);
    ASSERT_EQ(read.stragglers.size(), 1U);
    EXPECT_EQ(read.stragglers[0].part, Straggler::Part::kNic);
    EXPECT_EQ(read.stragglers[0].slowdown, 2.5);
    const std::vector<NumberField> before = number_fields(written);
    const std::vector<NumberField> after = number_fields(read);
    for (std::size_t i = 0; i < before.size(); ++i) {
      if (after[i].value() == before[i].value()) continue;
      EXPECT_NEAR(after[i].value() / before[i].value(), 1, 1e-4) << name << " " << before[i].key;
    }
  }
}

}  // namespace
}  // namespace attn2d
