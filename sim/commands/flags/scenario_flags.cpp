#include "attn2d/sim/commands/flags/scenario_flags.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "attn2d/sim/commands/flags/step_flags.hpp"
#include "attn2d/sim/engine/platform_file.hpp"
#include "attn2d/sim/scenario/serving.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/names.hpp"
#include "attn2d/support/units.hpp"
#include "attn2d/topologies/kernels.hpp"
#include "attn2d/topologies/reader.hpp"

namespace attn2d {
namespace {

/// These flags would change nothing without a model, and nothing typed is ignored.
void refuse_step_flags(const ScenarioFlags& flags) {
  const std::pair<const char*, bool> uses[] = {
      {flags.model_flag.c_str(), !flags.model_flag.empty()},
      {"--micro-batch", flags.step.micro_batch != 1},
      {"--zero", flags.step.zero.has_value()},
      {"--recompute", flags.step.recompute.has_value()},
      {"--pp", flags.step.pipeline_parallel != 1}};
  for (const auto& [name, used] : uses) {
    if (used)
      throw InputError(fmt::format("{} describes a training step, which needs --model", name));
  }
}

std::vector<std::string> job_flags_of(const ScenarioFlags& flags, const Workload& workload) {
  std::vector<std::string> words = {"--topology", flags.topology, "--model", flags.workload.model};
  const auto add = [&](bool given, const char* name, const std::string& value) {
    if (given) words.insert(words.end(), {name, value});
  };
  add(flags.layers.has_value(), "--layers", std::to_string(flags.layers.value_or(0)));
  add(!flags.kernels.empty(), "--kernels", flags.kernels);
  if (flags.framework) words.insert(words.end(), {"--framework", flags.framework->source});
  add(workload.type != simulated_defaults().type, "--dtype", name_of(workload.type));
  add(!workload.mask.is_causal(), "--mask", "full");
  add(flags.step.sends_latent.has_value(), "--keys",
      flags.step.sends_latent == true ? "latent" : "expanded");
  const std::vector<recurrent::Way>& ways = flags.step.recurrent_ways;
  if (!ways.empty())
    add(true, "--recurrent", ways.size() > 1 ? "summaries,heads" : name_of(ways.front()));
  add(workload.cached > 0, "--cached", format_count(workload.cached));
  add(!workload.training, "--pass", "forward");
  return words;
}

void declare_pooling_flags(Flags& flags, PoolingOptions& target) {
  flags.section("Sharing a step's documents among replicas");
  flags.count("--pool",
              "Replicas that join their micro-batches and run them as one group (default 1)",
              target.replicas, 1, kMaxRanks);
  flags.choice(
      "--deal",
      "Whether the data loader deals documents to micro-batches by their cost (default no)",
      target.deals, {{"yes", true}, {"no", false}});
  flags.choice(
      "--dynamic-cp",
      "Megatron-LM's dynamic context parallelism, with --seq / --ranks tokens a rank (default no)",
      target.dynamic, {{"yes", true}, {"no", false}});
}

}  // namespace

void declare_layer_flags(Flags& flags, ScenarioFlags& target) {
  declare_latent_and_sparse_flags(flags, target.workload);
  flags.choice("--keys",
               "What latent attention sends (default: the latent, but expanded keys under a "
               "framework's own algorithms and after a cache)",
               target.step.sends_latent, {{"latent", true}, {"expanded", false}});
}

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
  flags.choice("--calls",
               "One kernel call for a block, or the calls that attn2d.torch makes: stock-varlen "
               "with flash kernels, else stock (default: the topology's)",
               target.calls,
               {{"fused", AttentionCalls::kFused},
                {"stock", AttentionCalls::kStock},
                {"stock-varlen", AttentionCalls::kStockVarlen}});
  flags.choice<std::string>(
      "--kernels", "Whose attention kernels run (default: the topology's)", target.kernels,
      {{"flash2", "flash2"}, {"flash3", "flash3"}, {"flash4", "flash4"}, {"cudnn", "cudnn"}});
  flags.list("--torch-kernels", "NAME",
             "The kernels that attn2d.torch has, best first: each call is priced as the first that "
             "takes it (default: cudnn,flash2, which come with PyTorch)",
             [&target](const std::string& name) {
               const std::vector<std::string> known(kKernelFamilyNames.begin(),
                                                    kKernelFamilyNames.end());
               if (std::ranges::count(known, lowercase(name)) == 0) {
                 throw InputError(unknown_name_message("kernels", name, known));
               }
               target.torch_kernels.push_back(lowercase(name));
             });
  flags.choice("--cuda-graphs",
               "Whether captured graphs replace the host's work (default: only in decoding)",
               target.cuda_graphs, {{"yes", true}, {"no", false}});
  declare_workload_flags(
      flags, target.workload,
      {format_count(simulated_defaults().seq), name_of(simulated_defaults().type),
       "the topology's, over --tp; another number adds or drops nodes"});
  declare_layer_flags(flags, target);
  declare_pack_flags(flags, target.packs);
  declare_pooling_flags(flags, target.pooling);
  declare_step_flags(flags, target.step, target.framework, target.layers, target.model_flag);
}

Workload simulated_defaults() { return {.seq = 128 << 10, .heads = 32, .head_dim = 128}; }

Scenario make_scenario(const ScenarioFlags& flags) {
  if (flags.workload.model.empty()) refuse_step_flags(flags);
  Topology topology = flags.files.contains(flags.topology)
                          ? parse_topology(flags.files.at(flags.topology), flags.topology)
                          : load_cluster(flags.topology);
  if (!flags.torch_kernels.empty()) topology.attention.torch_kernels = flags.torch_kernels;
  if (flags.calls) {
    use_calls(topology, *flags.calls);
  } else if (flags.framework && flags.framework->runs_attn2d()) {
    use_torch_calls(topology, flags.workload.type.value_or(simulated_defaults().type));
  }
  if (!flags.kernels.empty()) use_kernels(topology, flags.kernels);
  Workload defaults = simulated_defaults();
  defaults.ranks = std::max(1, topology.gpus() / flags.step.tensor_parallel);
  defaults.batch = static_cast<int>(std::min<std::int64_t>(
      std::int64_t{flags.step.data_parallel} * flags.step.micro_batch, kMaxBatch));
  StepOptions step = flags.step;
  step.packs = choose_packs(flags.packs, flags.workload, defaults.seq, flags.files);
  WorkloadFlags workload = flags.workload;
  if (step.packs) {
    workload.documents = leading_pack(*step.packs);
    workload.seq = tokens_of(workload.documents);
  }
  ChosenWorkload chosen = choose_workload(workload, defaults);
  step.framework = flags.framework ? *flags.framework
                                   : load_framework(chosen.workload.training ? "megatron" : "none");
  // Transformer Engine has sinks only in cuDNN's kernels.
  if (flags.kernels.empty() && chosen.model && chosen.model->has_sinks &&
      !step.framework.is_ideal() && step.framework.launcher == Launcher::kMegatron &&
      std::ranges::count(kernel_names(topology), "cudnn") > 0) {
    use_kernels(topology, "cudnn");
  }
  // One layer alone runs in no framework.
  if (!chosen.model) step.sends_latent = step.sends_latent.value_or(true);
  refuse_idle_step_flags(step, chosen.workload.training);
  if (flags.layers) chosen.model = with_layers(*chosen.model, *flags.layers);
  Scenario scenario =
      with_layout({std::move(topology),
                   chosen.workload,
                   chosen.model,
                   {},
                   flags.engine,
                   job_flags_of(flags, chosen.workload),
                   chosen.model && chosen.model->causal && !chosen.workload.training},
                  chosen.workload.ranks, step);
  if (chosen.workload.decodes()) {
    set_decoding_defaults(scenario, step.micro_batch > 1 || step.searches_all,
                          flags.cuda_graphs.value_or(true));
  } else if (flags.cuda_graphs.value_or(false)) {
    use_cuda_graphs(scenario);
  }
  return pooled(scenario, flags.pooling.or_none());
}

}  // namespace attn2d
