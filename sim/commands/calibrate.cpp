#include <fmt/core.h>

#include <algorithm>
#include <cmath>
#include <filesystem>
#include <memory>

#include "attn2d/cli/report.hpp"
#include "attn2d/cli/table.hpp"
#include "attn2d/sim/calibrate/calibration.hpp"
#include "attn2d/sim/calibrate/machine/named_gpu.hpp"
#include "attn2d/sim/commands/command_list.hpp"
#include "attn2d/sim/engine/platform_file.hpp"
#include "attn2d/sim/measurements/patterns.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/files.hpp"
#include "attn2d/support/names.hpp"
#include "attn2d/support/text.hpp"
#include "attn2d/support/units.hpp"
#include "attn2d/topologies/reader.hpp"

namespace attn2d {
namespace {

struct CalibrateArguments {
  std::string base, out;
  std::vector<std::string> files;
  NcclHints hints;
  CalibrationOptions options;
  Format format = Format::kTable;
};

double mean_size_of_error(const std::vector<Residual>& residuals) {
  double sum = 0;
  for (const Residual& residual : residuals) sum += std::abs(residual.error());
  return sum / static_cast<double>(residuals.size());
}

std::string parameter_summary(const std::vector<FittedParameter>& parameters,
                              const std::vector<std::string>& undetermined) {
  Table table({{"parameter", Align::kLeft}, {"base"}, {"fitted"}, {"standard error"}});
  for (const FittedParameter& parameter : parameters) {
    const Estimate& estimate = parameter.estimate;
    if (estimate.finding == Finding::kUndetermined) continue;
    table.add_row({parameter.key, format_quantity(parameter.base, parameter.unit, 3),
                   format_quantity(estimate.value, parameter.unit, 3),
                   estimate.finding == Finding::kLoose
                       ? "loose"
                       : fmt::format("{:.1f}%", 100 * estimate.relative_error)});
  }
  if (undetermined.empty()) return table.text();
  if (undetermined.size() == parameters.size()) return "No rate or latency was determined.\n";
  return table.text() + "\n" +
         paragraph("Not determined by these measurements, and left as in the base: " +
                   join(undetermined, ", ") + ".");
}

std::string residual_summary(std::vector<Residual> left) {
  if (left.empty()) return "";
  Table table({{"residuals", Align::kLeft},
               {"rows"},
               {"mean error"},
               {"worst"},
               {"worst at", Align::kLeft}});
  while (!left.empty()) {
    const std::string name = left.front().group;
    const auto first = std::stable_partition(
        left.begin(), left.end(), [&](const Residual& row) { return row.group != name; });
    const std::vector<Residual> group(first, left.end());
    left.erase(first, left.end());
    const Residual& worst = *std::ranges::max_element(
        group, {}, [](const Residual& row) { return std::abs(row.error()); });
    table.add_row({worst.parts.empty() ? name + " (not fitted)" : name,
                   std::to_string(group.size()),
                   fmt::format("{:.1f}%", 100 * mean_size_of_error(group)),
                   fmt::format("{:+.1f}%", 100 * worst.error()), worst.detail});
  }
  return table.text();
}

std::vector<Residual> fitted_rows(std::vector<Residual> rows) {
  std::erase_if(rows, [](const Residual& row) { return row.parts.empty(); });
  return rows;
}

/// Adds each part's label to the head, and returns them as a sentence.
std::string add_provenance(const Topology& topology, Json& head) {
  Json parts;
  std::vector<std::string> clauses;
  for (const TopologyPart part : parts_in_use(topology.nodes, topology.node.gpus)) {
    const char* label = name_of(provenance_of(topology, part));
    parts[name_of(part)] = label;
    clauses.push_back(fmt::format("{}: {}", name_of(part), label));
  }
  head["provenance"] = name_of(topology.provenance);
  head["part_provenance"] = parts;
  return fmt::format("Provenance of the {}.", join(clauses, "; of the "));
}

Report calibration_report(const Calibration& calibration, const Measurements& measurements,
                          const std::string& out) {
  std::vector<Json> parameters;
  std::vector<std::string> undetermined;
  for (const FittedParameter& parameter : calibration.parameters) {
    const Estimate& estimate = parameter.estimate;
    if (estimate.finding == Finding::kUndetermined) undetermined.push_back(parameter.key);
    const bool has_error = estimate.finding == Finding::kDetermined;
    parameters.push_back({{"key", parameter.key},
                          {"base", parameter.base},
                          {"value", estimate.value},
                          {"finding", name_of(estimate.finding)},
                          {"relative_error", has_error ? Json(estimate.relative_error) : Json()}});
  }
  const std::vector<Residual> fitted = fitted_rows(calibration.residuals);

  Report report;
  report.warnings = calibration.warnings;
  report.head["out"] = out;
  report.head["mean_error"] = fitted.empty() ? Json() : Json(mean_size_of_error(fitted));
  const std::string provenance = add_provenance(calibration.topology, report.head);
  report.head["failures"] = calibration.failures;
  report.head["versions"] = measurements.versions;
  report.head["parameters"] = parameters;
  report.head["undetermined"] = undetermined;
  for (const Residual& residual : calibration.residuals) {
    report.results.push_back({{"group", residual.group},
                              {"detail", residual.detail},
                              {"measured_s", residual.measured_s},
                              {"predicted_s", residual.predicted_s},
                              {"error", residual.error()},
                              {"fitted", !residual.parts.empty()}});
  }
  report.text = parameter_summary(calibration.parameters, undetermined) + "\n" +
                residual_summary(calibration.residuals) + "\n";
  for (const std::string& note : calibration.notes) report.text += paragraph(note);
  report.text += paragraph(provenance);
  report.text += paragraph(
      fitted.empty()
          ? fmt::format("Wrote {}. Nothing was fitted.", out)
          : fmt::format("Wrote {}. It is {:.1f}% off on average over the {} that it was fitted to.",
                        out, 100 * mean_size_of_error(fitted),
                        counted(fitted.size(), "measurement")));
  return report;
}

bool is_topology(std::string_view bytes) {
  try {
    parse_topology(to_valid_utf8(decode_text(std::string(bytes))), "out");
    return true;
  } catch (const InputError&) {
    return false;
  }
}

void run_calibration(CalibrateArguments arguments) {
  std::optional<Topology> given;
  if (!arguments.base.empty()) given = load_cluster(arguments.base);
  check_replaceable(arguments.out, "a topology", is_topology);
  NcclHints& hints = arguments.hints;
  if (given && hints.nodes == 0 && hints.gpus_per_node == 0) hints.gpus_per_node = given->node.gpus;
  arguments.options.base_is_guess = !given;
  arguments.options.base_is_preset =
      !given || std::ranges::count(topology_preset_names(), lowercase(trim(arguments.base))) > 0;

  const Measurements measurements = read_measurements(arguments.files, hints, arguments.out);
  const Topology base = given ? *given : base_for_named_gpu(measurements);
  Calibration calibration = calibrate(base, measurements, arguments.options);
  if (!given) {
    calibration.notes.insert(
        calibration.notes.begin(),
        fmt::format(
            "The base is {} with the GPU {}: {} and {} in a node. If yours differs, add the "
            "output of nvidia-smi topo -m, or give --topology.",
            base.name, quote(base.gpu.name), counted(base.node.gpus, "GPU"),
            counted(base.network.nics, "NIC")));
  }
  calibration.topology.name = std::filesystem::path(arguments.out).stem().string();
  calibration.topology.description =
      fmt::format("{}, fitted to {}", base.name,
                  counted(fitted_rows(calibration.residuals).size(), "measurement"));
  write_file(arguments.out, to_toml(calibration));
  print_report(calibration_report(calibration, measurements, arguments.out), arguments.format);
  if (!calibration.failures.empty()) throw RunError(join(calibration.failures, " "));
}

}  // namespace

Command calibrate_command() {
  auto arguments = std::make_shared<CalibrateArguments>();
  Command command{"calibrate",
                  "Fits a topology to attn2drun records, nccl-tests logs and nvidia-smi topo -m.",
                  {"attn2dsim calibrate --out mine.toml probe.json",
                   "attn2dsim calibrate --topology dgx-h100 --out mine.toml all_gather.log "
                   "sendrecv.log"}};
  Flags& flags = command.flags;
  flags.text("--topology", "NAME|FILE",
             "the base: the cluster's shape, and what is not measured (default: the usual cluster "
             "of the GPU that the measurements name)",
             arguments->base);
  flags.text("--out", "FILE", "the topology to write", arguments->out).required = true;
  flags
      .positionals("MEASUREMENT", "records, logs and a node's matrix, or folders of them",
                   arguments->files)
      .required = true;
  declare_format_flag(flags, arguments->format);
  flags.toggle("--take-kernels", "replace the base's kernels even with attn2drun's own",
               arguments->options.take_kernels);
  flags.section("For logs that do not say it themselves");
  flags.value("--op", "OP", "the collective that was timed", [arguments](const std::string& name) {
    arguments->hints.pattern = parse_pattern(name);
  });
  flags.count("--nodes", "the nodes that it ran on", arguments->hints.nodes, 1, kMaxRanks);
  flags.count("--gpus-per-node", "default: the base's", arguments->hints.gpus_per_node, 1,
              kMaxRanks);
  command.run = [arguments] { run_calibration(*arguments); };
  return command;
}

}  // namespace attn2d
