#include <fmt/core.h>

#include <memory>

#include "attn2d/cli/report.hpp"
#include "attn2d/cli/table.hpp"
#include "attn2d/sim/calibrate/pattern_time.hpp"
#include "attn2d/sim/commands/command_list.hpp"
#include "attn2d/sim/engine/platform_file.hpp"
#include "attn2d/sim/measurements/patterns.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/text.hpp"
#include "attn2d/support/units.hpp"
#include "attn2d/topologies/provenance.hpp"

namespace attn2d {
namespace {

constexpr double kMaxCollectiveBytes = 1e15;

struct CollectiveArguments {
  std::string topology;
  Pattern pattern = Pattern::kAllGather;
  double bytes = 0;
  int nodes = 0;  ///< 0: as in the topology
  int gpus_per_node = 0;
  Format format = Format::kTable;
};

/// With a unit, or as nccl-tests takes it, where "64M" is binary.
double parse_message_bytes(const std::string& text) {
  const bool has_unit = text.find_first_of("bB") != std::string::npos;
  const double bytes = has_unit ? parse_bytes(text) : static_cast<double>(parse_count(text));
  if (bytes < 1 || bytes > kMaxCollectiveBytes) {
    throw InputError(fmt::format("{} is out of range; use 1 B to {}", quote(text),
                                 format_bytes(kMaxCollectiveBytes)));
  }
  return bytes;
}

void predict_collective(const CollectiveArguments& arguments) {
  const Topology topology = load_cluster(arguments.topology);
  const int nodes = arguments.nodes > 0 ? arguments.nodes : topology.nodes;
  const int per_node = arguments.gpus_per_node > 0 ? arguments.gpus_per_node : topology.node.gpus;
  const int gpus = nodes * per_node;
  if (gpus < 2 || gpus > kMaxRanks) {
    throw InputError(fmt::format("--nodes x --gpus-per-node is {}; a collective takes 2 to {} GPUs",
                                 gpus, kMaxRanks));
  }
  const double seconds =
      pattern_seconds(Network(topology, gpus, per_node), arguments.pattern, arguments.bytes);
  const double bytes_per_s = arguments.bytes / seconds;
  const double bus_bytes_per_s = bytes_per_s * bus_factor(arguments.pattern, gpus);

  const TopologyParts links = links_in_use(nodes, per_node);
  const char* provenance = name_of(weakest_provenance(topology, links));
  const Json result = {{"op", name_of(arguments.pattern)},
                       {"bytes", static_cast<std::int64_t>(arguments.bytes)},
                       {"nodes", nodes},
                       {"gpus_per_node", per_node},
                       {"time_s", seconds},
                       {"algorithm_bytes_per_s", bytes_per_s},
                       {"bus_bytes_per_s", bus_bytes_per_s},
                       {"topology", topology.name},
                       {"provenance", provenance}};
  // There is one result, so JSON has it at the top as well.
  Report report{arguments.format == Format::kJson ? result : Json::object(),
                {result},
                "",
                provenance_warnings(topology, links)};
  report.text = paragraph(fmt::format(
      "{} of {} on {} of {}, topology {} ({}): {}, algbw {}, busbw {}", name_of(arguments.pattern),
      format_binary_bytes(arguments.bytes), counted(nodes, "node"), counted(per_node, "GPU"),
      topology.name, provenance, format_seconds(seconds), format_bytes_per_s(bytes_per_s),
      format_bytes_per_s(bus_bytes_per_s)));
  print_report(report, arguments.format);
}

}  // namespace

Command collective_command() {
  auto arguments = std::make_shared<CollectiveArguments>();
  Command command{"collective",
                  "Predicts one collective, as a row of nccl-tests would time it.",
                  {"attn2dsim collective --topology dgx-h100 --op all-gather --bytes 1GiB",
                   "attn2dsim collective --topology dgx-h100 --op send-recv --bytes 64M --nodes 2 "
                   "--gpus-per-node 1"}};
  Flags& flags = command.flags;
  flags.text("--topology", "NAME|FILE", "the cluster", arguments->topology).required = true;
  flags
      .value("--op", "OP",
             "send-recv (a ring shift), all-gather, reduce-scatter, all-reduce or all-to-all",
             [arguments](const std::string& name) { arguments->pattern = parse_pattern(name); })
      .required = true;
  flags
      .value("--bytes", "SIZE", "the whole buffer, as in the size column of nccl-tests",
             [arguments](const std::string& size) { arguments->bytes = parse_message_bytes(size); })
      .required = true;
  flags.count("--nodes", "default: the topology's", arguments->nodes, 1, kMaxRanks);
  flags.count("--gpus-per-node", "default: all of a node's", arguments->gpus_per_node, 1,
              kMaxRanks);
  declare_format_flag(flags, arguments->format);
  command.run = [arguments] { predict_collective(*arguments); };
  return command;
}

}  // namespace attn2d
