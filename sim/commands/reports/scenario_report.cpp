#include "attn2d/sim/commands/reports/scenario_report.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <cmath>

#include "attn2d/cli/table.hpp"
#include "attn2d/cli/workload_flags.hpp"
#include "attn2d/models/weights.hpp"
#include "attn2d/support/text.hpp"
#include "attn2d/support/units.hpp"
#include "attn2d/support/warnings.hpp"
#include "attn2d/topologies/provenance.hpp"

namespace attn2d {
namespace {

const char* provenance_name(const Scenario& scenario) {
  return name_of(weakest_provenance(scenario.topology, parts_of_job(scenario)));
}

std::string cluster_sentence(const Scenario& scenario) {
  const Topology& topology = scenario.topology;
  std::string text =
      fmt::format("{} ({}): {} x {} with {}, on {}", topology.name, provenance_name(scenario),
                  format_grouped(total_gpus(scenario.workload, scenario.step)), topology.gpu.name,
                  format_binary_bytes(topology.gpu.memory_bytes), counted(topology.nodes, "node"));
  if (scenario.rack && topology.nodes > 1 && topology.node.gpus < scenario.rack->gpus) {
    text += fmt::format(" with {} of each one's {} GPUs", topology.node.gpus, scenario.rack->gpus);
  }
  if (!topology.attention.kernels.empty()) text += ", running " + topology.attention.kernels;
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

const char* engine_sentence(Engine engine) {
  if (engine == Engine::kAnalytic)
    return "Times come from the link loads and critical path of a sample of the nodes.";
  return engine == Engine::kExact ? "Every message is simulated on SimGrid."
                                  : "Simulated on SimGrid, with what repeats folded.";
}

std::string packs_sentence(const PackSample& sample) {
  const auto [fewest, most] = std::ranges::minmax_element(sample.packs, {}, &Pack::size);
  return fmt::format("{} of {} to {} documents, {}. Times are means, and memory is the most.",
                     counted(std::ssize(sample.packs), "pack"), fewest->size(), most->size(),
                     printable(sample.origin));
}

Json packs_record(const PackSample& sample) {
  return {
      {"count", std::ssize(sample.packs)}, {"origin", sample.origin}, {"documents", sample.packs}};
}

/// The micro-batches that pooling makes, in the order of pack_attention_s.
Json pooled_packs_record(const PackSample& sample) {
  std::vector<Json> records;
  for (std::size_t index = 0; index < sample.packs.size(); ++index) {
    Json& record = records.emplace_back(Json{{"documents", sample.packs[index]}});
    if (sample.places.empty()) continue;
    const Place& place = sample.places[index];
    record.update({{"step", place.step},
                   {"micro_batch", place.micro_batch},
                   {"first", place.first},
                   {"width", place.width}});
  }
  return records;
}

std::string pooling_sentence(const Scenario& scenario) {
  const Pooling& pooling = scenario.pooling;
  const std::string tokens = format_grouped(scenario.workload.seq);
  if (pooling.dynamic) {
    return fmt::format(
        "Megatron-LM's scheduler forms groups of a power of two of ranks, with up to {} tokens a "
        "rank.",
        tokens);
  }
  return fmt::format(
      "{}{} a micro-batch of up to {} tokens.",
      pooling.deals ? "The data loader deals each step's documents by their cost. " : "",
      pooling.replicas > 1 ? fmt::format("{} replicas share", pooling.replicas) : "A replica gets",
      tokens);
}

Json range_value(const std::optional<TimeRange>& range) {
  return range ? Json(std::vector{range->low_s, range->high_s}) : Json();
}

std::string batch_sentence(const Workload& workload) {
  return fmt::format("Assumed: {} a step, or {} tokens. Give your own with --batch.",
                     counted(workload.batch, "sequence"),
                     format_count(workload.seq * workload.batch));
}

Json folding_record(const Folding& folding) {
  return {{"simulated_ranks", folding.simulated_ranks},
          {"simulated_iterations", folding.simulated_iterations},
          {"iterations", folding.iterations},
          {"uncertainty", folding.uncertainty}};
}

Json step_times_record(const StepTimes& times) {
  Json record;
  for (const StepPart& part : kStepParts) record[part.field] = times.*part.seconds;
  return record;
}

Json step_memory_record(const StepMemory& memory) {
  return {
      {"weight_bytes", memory.weight_bytes},       {"gradient_bytes", memory.gradient_bytes},
      {"optimizer_bytes", memory.optimizer_bytes}, {"activation_bytes", memory.activation_bytes},
      {"transient_bytes", memory.transient_bytes}, {"reserved_bytes", memory.reserved_bytes}};
}

Json mixers_record(const StepPrediction& step) {
  constexpr std::array kRules{"convolution", "mamba2", "delta", "kda"};
  std::vector<Json> records;
  for (const auto& [kind, cost] : step.mixers) {
    const bool scans = kind.shape.rule != recurrent::Rule::kNone;
    records.push_back(
        {{"rule", kRules.at(static_cast<std::size_t>(kind.shape.rule))},
         {"layers", kind.layers},
         {"way", scans ? Json(name_of(cost.way)) : Json()},
         {"sent_bytes_per_rank", std::llround(cost.sent_bytes * step.micro_batches)}});
  }
  return records;
}

Json step_record(const StepPrediction& step) {
  const Setting& setting = step.setting;
  std::vector<std::string> offload;
  if (setting.offload.activations) offload.emplace_back("activations");
  if (setting.offload.optimizer) offload.emplace_back("optimizer");
  return {{"step_s", step.step_s},
          {"tokens_per_s", step.tokens_per_s},
          {"mfu", step.mfu},
          {"peak_memory_bytes", std::llround(step.peak_memory_bytes)},
          {"fits", step.fits},
          {"tight", step.tight},
          {"allocated_memory_bytes", std::llround(step.memory.allocated_bytes())},
          {"offloaded_bytes", std::llround(step.memory.offloaded_bytes)},
          {"host_memory_bytes", std::llround(step.memory.host_bytes)},
          {"zero", static_cast<int>(setting.zero)},
          {"recompute", name_of(setting.recompute)},
          {"recompute_mlp", setting.recomputes_mlp},
          {"recompute_layers", setting.recomputed_layers},
          {"keep_attention", setting.keeps_attention},
          {"virtual_stages", setting.virtual_stages},
          {"ep", setting.expert_parallel},
          {"expert_tp", setting.expert_tensor_parallel},
          {"gemm_dtype", setting.fp8 ? "fp8" : "bf16"},
          {"grad_dtype", setting.fp32_gradients ? "fp32" : "bf16"},
          {"tp_overlap", setting.tensor_overlap},
          {"dp_overlap", setting.weight_overlap},
          {"tiled_loss", setting.tiled_loss},
          {"tiled_mlp", setting.tiled_mlp},
          {"offload", offload},
          {"keys", step.sends_latent ? Json(*step.sends_latent ? "latent" : "expanded") : Json()},
          {"mixers", mixers_record(step)},
          {"micro_batches", step.micro_batches},
          {"step", step_times_record(step.times)},
          {"memory", step_memory_record(step.memory)}};
}

}  // namespace

Json pooling_record(const Pooling& pooling) {
  return {{"pool", pooling.replicas}, {"deal", pooling.deals}, {"dynamic_cp", pooling.dynamic}};
}

Json scenario_record(const Scenario& scenario) {
  for (const std::string& doubt : provenance_warnings(scenario.topology, parts_of_job(scenario))) {
    warn(doubt);
  }
  const Scenario& loaded = scenario.as_loaded();
  Json record = {{"workload", workload_record({loaded.workload, scenario.model})},
                 {"packs", loaded.step.packs ? Json(packs_record(*loaded.step.packs)) : Json()},
                 {"topology", scenario.topology.name},
                 {"provenance", provenance_name(scenario)},
                 {"kernels", scenario.topology.attention.kernels},
                 {"engine", name_of(scenario.engine)},
                 {"gpus", total_gpus(scenario.workload, scenario.step)},
                 {"nodes", scenario.topology.nodes},
                 {"tp", scenario.step.tensor_parallel},
                 {"pp", scenario.step.pipeline_parallel},
                 {"dp", loaded.step.data_parallel},
                 {"framework", scenario.step.framework.name},
                 {"micro_batch", loaded.step.micro_batch},
                 {"assumptions", assumptions_of(scenario)}};
  record.update(pooling_record(scenario.pooling));
  if (scenario.loaded) record["pooled_packs"] = pooled_packs_record(*whole_of(scenario.step.packs));
  return record;
}

std::string scenario_text(const Scenario& scenario) {
  if (scenario.loaded) {
    return scenario_text(*scenario.loaded) + paragraph(pooling_sentence(scenario), "Pooling   ");
  }
  const StepOptions& step = scenario.step;
  std::string text = paragraph(cluster_sentence(scenario), "Cluster   ");
  if (scenario.topology.nodes > 1)
    text += paragraph(network_sentence(scenario.topology), "Network   ");
  if (scenario.model) text += paragraph(model_sentence(*scenario.model), "Model     ");
  Workload shown = scenario.workload;
  if (step.packs) shown.mask = shown.mask.with_documents({shown.seq});
  text += paragraph(describe_workload(shown), "Workload  ");
  if (scenario.assumes_batch) text += paragraph(batch_sentence(scenario.workload), "Batch     ");
  if (step.packs) text += paragraph(packs_sentence(*step.packs), "Packs     ");
  if (total_gpus(scenario.workload, step) > scenario.workload.ranks) {
    text += paragraph(fmt::format("{} on each sequence x tensor {} x pipeline {} x data {}",
                                  counted(scenario.workload.ranks, "GPU"), step.tensor_parallel,
                                  step.pipeline_parallel, step.data_parallel),
                      "Layout    ");
  }
  return text;
}

std::vector<std::string> assumptions_of(const Scenario& scenario) {
  std::vector<std::string> sentences = {
      provenance_sentence(scenario.topology, parts_of_job(scenario)),
      engine_sentence(scenario.engine)};
  if (scenario.model) {
    const auto more = step_assumptions(*scenario.model, scenario.workload, scenario.step);
    sentences.insert(sentences.end(), more.begin(), more.end());
  } else {
    sentences.emplace_back("This is one layer's attention alone; --model adds the whole step.");
  }
  return sentences;
}

Json result_record(const Evaluation& evaluation, const Evaluation* baseline) {
  if (!evaluation.feasible()) return infeasible_record(evaluation.spec, evaluation.reason);
  const Prediction& attention = evaluation.attention;
  Json record = {
      {"algorithm", evaluation.spec},
      {"feasible", true},
      {"reason", ""},
      {"attention_s", attention.attention_s()},
      {"forward_s", attention.forward_s},
      {"backward_s", attention.backward_s},
      {"sent_bytes_per_rank", evaluation.counts.sent_bytes},
      {"compute_s", attention.compute_s},
      {"exposed_comm_s", attention.exposed_comm_s},
      {"bottleneck", attention.bottleneck},
      {"bottleneck_utilisation", attention.links.empty() ? 0 : attention.links[0].utilisation},
      {"attention_flops_per_rank", evaluation.counts.flops},
      {"kernel_calls_per_rank", evaluation.counts.kernel_calls},
      {"attention_memory_bytes", evaluation.counts.peak_bytes},
      {"folding", folding_record(attention.folding)},
      {"attention_range_s", range_value(evaluation.attention_range)},
      {"host_wait_s", attention.host_wait_s()},
      {"speedup", baseline != nullptr ? Json(baseline->time_s() / evaluation.time_s()) : Json()}};
  if (!evaluation.pack_attention_s.empty()) {
    record["worst_attention_s"] = std::ranges::max(evaluation.pack_attention_s);
    record["pack_attention_s"] = evaluation.pack_attention_s;
  }
  if (!attention.rank_compute_s.empty()) record["rank_compute_s"] = attention.rank_compute_s;
  if (!evaluation.step) return record;
  record.update(step_record(*evaluation.step));
  record["step_range_s"] = range_value(evaluation.step_range);
  if (const std::optional<Serving>& serving = evaluation.serving) {
    record.update(
        {{"first_token_s", evaluation.step->step_s},
         {"next_token_s", serving->next_token_s ? Json(*serving->next_token_s) : Json()},
         {"cache_bytes", std::llround(evaluation.step->memory.activation_bytes)},
         {"longest_context", serving->longest_context ? Json(*serving->longest_context) : Json()}});
  }
  return record;
}

}  // namespace attn2d
