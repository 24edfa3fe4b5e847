#include "attn2d/sim/commands/scenario.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "attn2d/cli/table.hpp"
#include "attn2d/models/weights.hpp"
#include "attn2d/sim/engine/platform_file.hpp"
#include "attn2d/sim/step/step.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/units.hpp"

namespace attn2d {
namespace {

void declare_step_flags(Flags& flags, ScenarioFlags& target) {
  StepOptions& step = target.step;
  flags.section("Training step or prefill, where there is a --model");
  flags.count("--layers", "Layers, in place of the model's own number", target.layers, 1,
              kMaxLayers);
  flags.count("--micro-batch", "Sequences that pass through a layer together (default 1)",
              step.micro_batch, 1, kMaxBatch);
  flags.choice("--zero", "ZeRO stage; auto, the default, takes the fastest that fits", step.zero,
               {{"auto", std::nullopt},
                {"0", Zero::kOff},
                {"1", Zero::kOptimizer},
                {"3", Zero::kEverything}});
  flags.choice("--recompute", "Whether layers run forward again in place of keeping activations",
               step.recompute,
               {{"auto", std::nullopt}, {"none", Recompute::kNone}, {"full", Recompute::kFull}});
  flags.count("--tp", "Tensor-parallel degree; the job has ranks x tp x pp x dp GPUs",
              step.tensor_parallel, 1, kMaxRanks);
  flags.count("--pp", "Pipeline stages", step.pipeline_parallel, 1, kMaxRanks);
  flags.count("--dp",
              "Data-parallel replicas; they share --batch, which defaults to one micro-batch each",
              step.data_parallel, 1, kMaxRanks);
}

/// These flags would change nothing without a model, and nothing typed is ignored.
void refuse_step_flags(const ScenarioFlags& flags) {
  const std::pair<const char*, bool> uses[] = {{"--layers", flags.layers.has_value()},
                                               {"--micro-batch", flags.step.micro_batch != 1},
                                               {"--zero", flags.step.zero.has_value()},
                                               {"--recompute", flags.step.recompute.has_value()},
                                               {"--pp", flags.step.pipeline_parallel != 1}};
  for (const auto& [name, used] : uses) {
    if (used)
      throw InputError(fmt::format("{} describes a training step, which needs --model", name));
  }
}

std::string cluster_sentence(const Scenario& scenario) {
  const Topology& topology = scenario.topology;
  std::string text =
      fmt::format("{} ({}): {} x {} with {}, on {}", topology.name, name_of(topology.provenance),
                  format_grouped(total_gpus(scenario.workload, scenario.step)), topology.gpu.name,
                  format_binary_bytes(topology.gpu.memory_bytes), counted(topology.nodes, "node"));
  if (topology.stragglers.empty()) return text;
  return fmt::format("{}; {}", text, counted(std::ssize(topology.stragglers), "straggler"));
}

std::string network_sentence(const Topology& topology) {
  const NetworkSpec& network = topology.network;
  if (!network.simgrid_platform.empty()) return network.simgrid_platform;
  std::string text = fmt::format("{} a node, at {} ({}) each way", counted(network.nics, "NIC"),
                                 format_bytes_per_s(network.nic_bytes_per_s),
                                 format_bits_per_s(network.nic_bytes_per_s));
  const double cap = network.connection.send_bytes_per_s;
  if (cap >= network.nic_bytes_per_s) return text;
  return fmt::format("{}; one send reaches {}", text, format_bytes_per_s(cap));
}

std::string model_sentence(const Model& model) {
  return fmt::format("{}: {}, {} billion parameters", model.name,
                     counted(model.layer_count(), "layer"),
                     format_number(count_parameters(model) / 1e9));
}

const char* provenance_sentence(Provenance provenance) {
  if (provenance == Provenance::kCalibrated)
    return "The topology's rates are fitted to measurements.";
  if (provenance == Provenance::kFittedToPaper) {
    return "The topology's network is fitted to whole runs that a paper reports, not to "
           "measurements of its links.";
  }
  return "The topology's rates come from datasheets and are not calibrated, so real runs may well "
         "be slower; see attn2dsim calibrate.";
}

const char* engine_sentence(Engine engine) {
  if (engine == Engine::kAnalytic)
    return "Times come from the link loads and critical path of a sample of the nodes.";
  return engine == Engine::kExact ? "Every message is simulated on SimGrid."
                                  : "Simulated on SimGrid, with what repeats folded.";
}

}  // namespace

void declare_scenario_flags(Flags& flags, ScenarioFlags& target) {
  flags.section("Cluster");
  flags
      .text("--topology", "NAME|FILE",
            "A preset that `attn2dsim list` names, a TOML file or a SimGrid platform",
            target.topology)
      .required = true;
  flags.value(
      "--engine", "simgrid|exact|analytic",
      "SimGrid with what repeats folded (default), SimGrid with every message, or the cost model",
      [&target](const std::string& name) { target.engine = parse_engine(name); });
  declare_workload_flags(
      flags, target.workload,
      {format_count(simulated_defaults().seq), name_of(simulated_defaults().type),
       "the topology's, over --tp; another number adds or drops nodes"});
  declare_step_flags(flags, target);
}

Workload simulated_defaults() { return {.seq = 128 << 10, .heads = 32, .head_dim = 128}; }

Scenario make_scenario(const ScenarioFlags& flags) {
  if (flags.workload.model.empty()) refuse_step_flags(flags);
  Topology topology = load_cluster(flags.topology);
  Workload defaults = simulated_defaults();
  defaults.ranks = std::max(1, topology.gpus() / flags.step.tensor_parallel);
  defaults.batch = static_cast<int>(std::min<std::int64_t>(
      std::int64_t{flags.step.data_parallel} * flags.step.micro_batch, kMaxBatch));
  ChosenWorkload chosen = choose_workload(flags.workload, defaults);
  if (flags.layers) chosen.model = with_layers(*chosen.model, *flags.layers);
  return with_layout({std::move(topology), chosen.workload, chosen.model, {}, flags.engine},
                     chosen.workload.ranks, flags.step);
}

Scenario with_layout(Scenario scenario, int ranks, const StepOptions& step) {
  const int node_gpus = scenario.topology.node.gpus;
  scenario.step = step;
  scenario.workload.ranks = ranks;
  scenario.topology.nodes = (total_gpus(scenario.workload, step) + node_gpus - 1) / node_gpus;
  scenario.workload.ranks_per_node = node_gpus;
  validate(group_workload(scenario.workload, step));
  return scenario;
}

Record scenario_record(const Scenario& scenario) {
  return Record()
      .set("workload", workload_record({scenario.workload, scenario.model}))
      .set("topology", scenario.topology.name)
      .set("provenance", name_of(scenario.topology.provenance))
      .set("engine", name_of(scenario.engine))
      .set("gpus", total_gpus(scenario.workload, scenario.step))
      .set("nodes", scenario.topology.nodes)
      .set("tp", scenario.step.tensor_parallel)
      .set("pp", scenario.step.pipeline_parallel)
      .set("dp", scenario.step.data_parallel)
      .set("micro_batch", scenario.step.micro_batch)
      .set("assumptions", assumptions_of(scenario));
}

std::string scenario_text(const Scenario& scenario) {
  const StepOptions& step = scenario.step;
  std::string text = paragraph(cluster_sentence(scenario), "Cluster   ");
  if (scenario.topology.nodes > 1)
    text += paragraph(network_sentence(scenario.topology), "Network   ");
  if (scenario.model) text += paragraph(model_sentence(*scenario.model), "Model     ");
  text += paragraph(describe_workload(scenario.workload), "Workload  ");
  if (total_gpus(scenario.workload, step) > scenario.workload.ranks) {
    text += paragraph(fmt::format("{} on each sequence x tensor {} x pipeline {} x data {}",
                                  counted(scenario.workload.ranks, "GPU"), step.tensor_parallel,
                                  step.pipeline_parallel, step.data_parallel),
                      "Layout    ");
  }
  return text;
}

std::vector<std::string> assumptions_of(const Scenario& scenario) {
  std::vector<std::string> sentences = {provenance_sentence(scenario.topology.provenance),
                                        engine_sentence(scenario.engine)};
  if (scenario.model) {
    const auto more = step_assumptions(*scenario.model, scenario.workload, scenario.step);
    sentences.insert(sentences.end(), more.begin(), more.end());
  } else {
    sentences.emplace_back("This is one layer's attention alone; --model adds the whole step.");
  }
  return sentences;
}

}  // namespace attn2d
