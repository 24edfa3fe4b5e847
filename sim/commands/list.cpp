#include <fmt/core.h>

#include <memory>

#include "attn2d/cli/report.hpp"
#include "attn2d/cli/table.hpp"
#include "attn2d/models/catalog.hpp"
#include "attn2d/models/weights.hpp"
#include "attn2d/schedule/registry.hpp"
#include "attn2d/sim/commands/command_list.hpp"
#include "attn2d/support/text.hpp"
#include "attn2d/support/units.hpp"
#include "attn2d/topologies/reader.hpp"

namespace attn2d {
namespace {

/// As in "grid=RxC".
std::string option_usage(const OptionInfo& option) {
  if (option.form == OptionInfo::Form::kCount) return option.name + "=N";
  if (option.form == OptionInfo::Form::kShape) return option.name + "=RxC";
  return fmt::format("{}={}", option.name, join(option.choices, "|"));
}

void list_algorithms(Report& report) {
  report.text += "Algorithms, for --algorithm NAME[:option=value]...\n\n";
  for (const Algorithm& algorithm : algorithms()) {
    report.text += paragraph(algorithm.summary, fmt::format("{:<13} ", algorithm.name));
    std::vector<std::string> options;
    for (const OptionInfo& option : options_of(algorithm)) options.push_back(option_usage(option));
    for (const OptionInfo& option : algorithm.options) {
      report.text += paragraph(option.help, fmt::format("{:16}{}: ", "", option_usage(option)));
    }
    report.results.push_back({{"kind", "algorithm"},
                              {"name", algorithm.name},
                              {"description", algorithm.summary},
                              {"options", options}});
  }
  report.text +=
      "\nWith accumulate=fp32, any of them sends partial results and gradients in fp32.\n";
}

void list_models(Report& report) {
  Table table(
      {{"name", Align::kLeft}, {"parameters"}, {"layers"}, {"heads"}, {"kv heads"}, {"head size"}});
  for (const std::string& name : model_names()) {
    const Model model = load_model(name);
    const std::int64_t parameters = count_parameters(model);
    table.add_row({name, format_number(parameters / 1e9) + " billion",
                   std::to_string(model.layer_count()), std::to_string(model.shape.heads),
                   std::to_string(model.shape.kv_heads), std::to_string(model.shape.head_dim)});
    report.results.push_back({{"kind", "model"},
                              {"name", name},
                              {"parameters", parameters},
                              {"layers", model.layer_count()},
                              {"heads", model.shape.heads},
                              {"kv_heads", model.shape.kv_heads},
                              {"head_dim", model.shape.head_dim},
                              {"v_head_dim", model.shape.v_head_dim}});
  }
  report.text +=
      fmt::format("\nModels, for --model; or give a Hugging Face config.json\n\n{}", table.text());
}

void list_topologies(Report& report) {
  report.text += "\nTopologies, for --topology; or give a file\n\n";
  for (const std::string& name : topology_preset_names()) {
    const Topology topology = load_topology(name);
    report.text +=
        paragraph(fmt::format("{} ({}, {})", topology.description, counted(topology.gpus(), "GPU"),
                              name_of(topology.provenance)),
                  fmt::format("{:<17} ", name));
    report.results.push_back({{"kind", "topology"},
                              {"name", name},
                              {"description", topology.description},
                              {"gpus", topology.gpus()},
                              {"nodes", topology.nodes},
                              {"provenance", name_of(topology.provenance)}});
  }
}

}  // namespace

Command list_command() {
  auto format = std::make_shared<Format>(Format::kTable);
  Command command{"list",
                  "Names the algorithms with their options, the models and the topologies.",
                  {"attn2dsim list", "attn2dsim list --format json"}};
  declare_format_flag(command.flags, *format);
  command.run = [format] {
    Report report;
    list_algorithms(report);
    list_models(report);
    list_topologies(report);
    print_report(report, *format);
  };
  return command;
}

}  // namespace attn2d
