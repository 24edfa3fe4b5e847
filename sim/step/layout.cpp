#include "attn2d/sim/step/layout.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <cmath>

#include "attn2d/support/errors.hpp"

namespace attn2d {
namespace {

double largest_token_share(const Workload& attention, int parts) {
  return std::ceil(static_cast<double>(attention.seq) / parts) * attention.batch;
}

Sharing sharing_of(const Schedule& schedule) {
  if (!schedule.splits_weights) return Sharing::kTokens;
  const Operations forward = unroll(schedule.program(0), Pass::kForward);
  const bool all_reduces =
      std::any_of(forward.begin(), forward.end(), [](const Operation& operation) {
        const auto* collective = std::get_if<Collective>(&operation.action);
        return collective != nullptr && collective->kind == CollectiveKind::kAllReduce;
      });
  return all_reduces ? Sharing::kWeights : Sharing::kWeightsAndTokens;
}

}  // namespace

Workload Layout::attention_of(const HeadShape& shape, std::int64_t window) const {
  Workload share =
      group_workload(with_attention(attention, shape, window),
                     {.tensor_parallel = tensor_parallel, .sends_latent = sends_latent});
  if (window > 0) share.cached = std::min(share.cached, window);  // older keys are dropped
  share.ranks_per_node = attention.ranks_per_node;
  share.leading_layer = std::make_shared<const Workload>(attention);
  return share;
}

std::vector<int> layers_of_chunks(int layers, int chunks) {
  const bool ends_count = chunks > 2 && layers % chunks != 0 && (layers + 2) % chunks == 0;
  const int places = layers + (ends_count ? 2 : 0);
  if (chunks > places) return {};
  std::vector<int> counts(chunks, places / chunks);
  for (int chunk = 0; chunk < places % chunks; ++chunk) ++counts[chunk];
  if (ends_count) {
    --counts.front();
    --counts.back();
  }
  return counts;
}

Layout make_layout(const Model& model, const Workload& workload, const StepOptions& options) {
  validate(workload);
  Layout layout;
  layout.model = model;
  layout.framework = options.framework;
  layout.tensor_parallel = options.tensor_parallel;
  layout.has_dynamic_groups = options.packs && options.packs->is_dynamic;

  layout.stages = options.pipeline_parallel;
  layout.stage_gpus = total_gpus(workload, options) / layout.stages;
  if (layout.stages > model.layer_count()) {
    throw InputError(fmt::format("--pp {} is more stages than the model's {} layers", layout.stages,
                                 model.layer_count()));
  }

  layout.attention = group_workload(workload, options);
  if (layout.attention.batch % options.micro_batch != 0) {
    throw InputError(fmt::format("--batch {} must be a multiple of --micro-batch {} x --dp {}",
                                 workload.batch, options.micro_batch, options.data_parallel));
  }
  layout.micro_batches = layout.attention.batch / options.micro_batch;
  layout.attention.batch = options.micro_batch;
  for (const AttentionKind& kind : attention_kinds(model)) {
    validate(layout.attention_of(kind.shape, kind.window));
  }

  layout.weight_split = options.tensor_parallel;
  layout.weight_replicas = workload.ranks * options.data_parallel;
  layout.matrix_tokens = largest_token_share(layout.attention, workload.ranks);
  layout.residual_tokens =
      largest_token_share(layout.attention, workload.ranks * options.tensor_parallel);
  return layout;
}

Layout with_algorithm(Layout layout, const Spec& spec, const StepOptions& options) {
  layout.attention = as_run(layout.attention, spec, options);
  layout.sends_latent = layout.attention.expands_latent();
  layout.can_keep_attention = layout.attention.ranks > 1 && runs_in_attn2d(spec, options);
  const Sharing sharing = sharing_of(make_schedule(spec, layout.attention));
  if (sharing == Sharing::kTokens) return layout;
  if (layout.weight_split > 1) {
    throw Infeasible("it is tensor parallelism itself; use --ranks without --tp");
  }
  layout.sharing = sharing;
  layout.weight_split = layout.attention.ranks;
  layout.weight_replicas /= layout.attention.ranks;
  layout.matrix_tokens = largest_token_share(layout.attention, 1);
  if (sharing == Sharing::kWeights) layout.residual_tokens = layout.matrix_tokens;
  return layout;
}

}  // namespace attn2d
