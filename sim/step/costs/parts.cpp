#include "attn2d/sim/step/costs/parts.hpp"

#include <algorithm>
#include <cmath>

#include "attn2d/sim/cost/kernel_cost.hpp"

namespace attn2d {
namespace {

constexpr double kFp32Bytes = element_bytes(DataType::kFp32);

PassCost operator+(const PassCost& left, const PassCost& right) {
  return {left.attention_s + right.attention_s,
          left.gemm_s + right.gemm_s,
          left.elementwise_s + right.elementwise_s,
          left.tensor_comm_s + right.tensor_comm_s,
          left.expert_comm_s + right.expert_comm_s,
          left.sync_s + right.sync_s,
          left.issue_s + right.issue_s,
          left.busy_link_s + right.busy_link_s,
          left.mixer_comm_s + right.mixer_comm_s};
}

Recomputation operator+(const Recomputation& left, const Recomputation& right) {
  return {left.seconds + right.seconds, left.freed_bytes + right.freed_bytes};
}

Part one_after_another(const Part& first, const Part& second) {
  return {.forward = first.forward + second.forward,
          .backward = first.backward + second.backward,
          .parameters = first.parameters + second.parameters,
          .expert_parameters = first.expert_parameters + second.expert_parameters,
          .saved_bytes = first.saved_bytes + second.saved_bytes,
          .working_bytes = std::max(first.working_bytes, second.working_bytes),
          .selective = first.selective + second.selective,
          .selective_with_mlp = first.selective_with_mlp + second.selective_with_mlp,
          .attention = first.attention + second.attention,
          .attention_bytes = first.attention_bytes + second.attention_bytes};
}

}  // namespace

Matrix scan_matrix(const LinearMixer& mixer) {
  return {scan_multiply_adds(mixer.state), mixer.width, Cut::kOutputs};
}

double optimizer_bytes_per_parameter(DataType type) {
  return (type == DataType::kFp32 ? 2 : 3) * kFp32Bytes;
}

void PartCosts::add_matrix(const Matrix& matrix, double tokens, bool in_fp8, Part& part) const {
  const bool spread = matrix.routed && setting_.expert_parallel > 1;
  const int cuts = spread ? setting_.expert_tensor_parallel : layout_->weight_split;
  const auto share = [&](std::int64_t size, Cut side) {
    return std::ceil(static_cast<double>(size) / (matrix.cut == side ? cuts : 1));
  };
  const double inputs = share(matrix.inputs, Cut::kInputs);
  const double outputs = share(matrix.outputs, Cut::kOutputs);
  const double rows = (spread ? layout_->residual_tokens * cuts : tokens) * matrix.active;
  const double copies = std::ceil(1.0 * matrix.copies / (spread ? setting_.expert_parallel : 1));
  const double parameters = inputs * outputs * copies;
  (spread ? part.expert_parameters : part.parameters) += parameters;
  if (parameters == 0 || matrix.active == 0) return;
  if (matrix.expands_latent && layout_->sends_latent) return;  // attention's time has it

  // Experts run as one grouped GEMM, which still has to read each one that gets a token.
  const double weight_bytes =
      inputs * outputs * std::min(copies, rows) * (in_fp8 ? 1 : layout_->element_size());
  const auto product_s = [&](double m, double n, double k) {
    return slowdown_ * std::max(memory_pass_seconds(*gpu_, weight_bytes),
                                gemm_seconds(*gpu_, m, n, k, layout_->attention.type, in_fp8));
  };
  // An fp32 gradient is read and written again as its tiles end, partly beside other tiles' sums.
  const double summing_s = setting_.fp32_gradients
                               ? slowdown_ * parameters * 2 * kFp32Bytes / gpu_->memory_bytes_per_s
                               : 0;
  part.forward.gemm_s += product_s(rows, outputs, inputs);
  part.backward.gemm_s += product_s(rows, inputs, outputs) +
                          std::hypot(product_s(inputs * copies, outputs, rows / copies), summing_s);
  if (!in_fp8) return;
  const double cast_bytes = rows * layout_->framework.fp8_cast_bytes;
  part.forward.elementwise_s += slowdown_ * memory_pass_seconds(*gpu_, cast_bytes * inputs);
  part.backward.elementwise_s += slowdown_ * memory_pass_seconds(*gpu_, cast_bytes * outputs);
}

void PartCosts::add_matrices(const Matrices& matrices, Part& part) const {
  for (const Matrix& matrix : matrices) {
    const bool is_cut = matrix.cut != Cut::kNone;
    add_matrix(matrix, is_cut ? layout_->matrix_tokens : layout_->residual_tokens,
               setting_.fp8 && is_cut, part);
  }
}

double PartCosts::add_elementwise(double elements, int forward_moves, int backward_moves,
                                  Part& part) const {
  const auto seconds = [&](int moves) {
    return slowdown_ * layout_->framework.elementwise_passes *
           memory_pass_seconds(*gpu_, moves * elements * layout_->element_size());
  };
  part.forward.elementwise_s += seconds(forward_moves);
  part.backward.elementwise_s += seconds(backward_moves);
  return seconds(forward_moves);
}

double PartCosts::add_norm(Part& part) const {
  return add_elementwise(layout_->residual_tokens * layout_->model.hidden, 2, 3, part);
}

double PartCosts::kv_cache_bytes(const Attention& attention) const {
  if (!layout_->model.causal || attention.keys == KeySource::kEarlierLayer) return 0;
  const Workload share = layout_->attention_of(attention.shape, attention.window);
  const bool splits_heads = layout_->sharing != Sharing::kTokens;
  const double kept = attention.window > 0 ? std::min(attention.window, share.total_tokens())
                                           : share.total_tokens();
  const double tokens = std::ceil(kept / (splits_heads ? 1 : share.ranks)) * share.batch;
  const double heads =
      std::ceil(static_cast<double>(share.kv_heads) / (splits_heads ? share.ranks : 1));
  const Sparsity& sparsity = share.sparsity;
  const Latent& latent = attention.shape.latent;
  const int values = sparsity.pool > 1 ? 0 : share.v_head_dim;
  const double width = latent ? latent.width() : heads * (share.head_dim + values);
  const double entries = tokens / sparsity.pool;
  return (entries * (width + sparsity.index_dim) + width * sparsity.local * share.batch) *
         layout_->element_size();
}

void PartCosts::hold(double bytes, Part& part) const {
  if (layout_->attention.training) part.saved_bytes += bytes;
  part.working_bytes = std::max(part.working_bytes, bytes);
}

void PartCosts::add_block(bool communicates, Part& part) const {
  const double normed_bytes = layout_->residual_tokens * layout_->model.hidden * operand_size();
  part.selective = {add_norm(part), normed_bytes};
  add_elementwise(layout_->residual_tokens * layout_->model.hidden, 3, 3, part);
  if (layout_->attention.training) part.saved_bytes += layout_->residual_bytes() + normed_bytes;
  if (!communicates) return;
  for (PassCost* pass : {&part.forward, &part.backward}) {
    // An overlapped collective goes in a piece of tokens for each GPU, and one is left exposed.
    const double pieces = std::min<double>(layout_->weight_split, layout_->matrix_tokens);
    const double hideable_s = block_comm_s_ * (1 - 1 / pieces);
    const double hidden_s = setting_.tensor_overlap ? std::min(hideable_s, pass->gemm_s) : 0;
    const double cost = std::max(layout_->framework.tensor_overlap_cost, gpu_->overlap_slowdown);
    pass->tensor_comm_s += block_comm_s_ - hidden_s * (1 - std::min(cost, 1.0));
    if (traffic_.meets_weights(layout_->weight_split)) pass->busy_link_s += block_comm_s_;
  }
}

void PartCosts::add_attention(const Attention& attention, const AttentionCost& cost,
                              Part& part) const {
  const HeadShape& shape = attention.shape;
  const double rotated = cut_tokens() * (shape.heads + shape.kv_heads) * shape.head_dim;
  add_elementwise(rotated, 2, 2, part);
  if (attention.gated) {
    const double outputs = cut_tokens() * shape.heads * shape.v_head_dim;
    add_elementwise(outputs, 3, 5, part);
    hold(2 * outputs * layout_->element_size(), part);
  }
  part.attention = {.attention_s = cost.forward_s,
                    .issue_s = has_host() ? cost.forward_issue_s : 0,
                    .busy_link_s = cost.forward_s * cost.link_utilisation};
  part.attention_bytes = cost.kept_bytes;
  part.forward = part.forward + part.attention;
  part.backward.attention_s = cost.backward_s;
  part.backward.busy_link_s += cost.backward_s * cost.link_utilisation;
  if (has_host()) part.backward.issue_s = cost.backward_issue_s;

  double scores_bytes = 0;
  if (shape.sparsity.index_dim > 0) {
    const double tokens = layout_->matrix_tokens;
    hold(tokens * shape.sparsity.top_k * sizeof(std::int32_t), part);  // the selection
    scores_bytes = kFp32Bytes * std::min(tokens, kTileTokens) *
                   static_cast<double>(layout_->attention.total_tokens()) / shape.sparsity.pool;
  }
  const double peak_bytes = cost.peak_bytes + scores_bytes;
  if (layout_->attention.training) {
    // The bottlenecks are kept before and after their own norms.
    const double latent = layout_->residual_tokens * (attention.query_rank + shape.latent.rank);
    part.saved_bytes += 2 * latent * layout_->element_size() + cost.saved_bytes;
    part.working_bytes = std::max(part.working_bytes, peak_bytes - cost.saved_bytes);
  } else {
    part.saved_bytes += kv_cache_bytes(attention);
    // Attention's inputs include what was cached before.
    const Workload& job = layout_->attention;
    const double cached_share =
        static_cast<double>(job.cached) / static_cast<double>(job.total_tokens());
    part.working_bytes =
        std::max(part.working_bytes, peak_bytes - cached_share * kv_cache_bytes(attention));
  }
}

void PartCosts::add_linear_mixer(const LinearMixer& mixer, Part& part) const {
  Part scan;
  add_matrix(scan_matrix(mixer), layout_->matrix_tokens, false, scan);
  part.forward.gemm_s += scan.forward.gemm_s;
  part.backward.gemm_s += scan.backward.gemm_s;

  const double inputs = cut_tokens() * mixer.inputs;
  const double outputs = cut_tokens() * mixer.width;
  add_elementwise(inputs, 2, 3, part);   // the short convolution
  add_elementwise(outputs, 3, 5, part);  // the gate and its norm
  hold((inputs + 2 * outputs) * layout_->element_size(), part);
  if (mixer.state == 0) return;

  // The state after each chunk is written and read; the backward pass makes it again.
  add_elementwise(outputs * mixer.state / kScanChunk, 2, 4, part);
  if (layout_->serves()) {
    part.saved_bytes +=
        kFp32Bytes * layout_->attention.batch * mixer.width * mixer.state / layout_->weight_split;
  }
}

void PartCosts::add_splitting(const MixerCost& cost, Part& part) const {
  part.forward.gemm_s += slowdown_ * cost.scan.seconds;
  part.backward.gemm_s += 2 * slowdown_ * cost.scan.seconds;
  part.forward.mixer_comm_s = part.backward.mixer_comm_s = cost.comm_s;
  if (has_host()) {
    part.forward.issue_s += cost.transfer_issue_s + cost.scan.issue_s;
    part.backward.issue_s += cost.transfer_issue_s + 2 * cost.scan.issue_s;
  }
  hold(2 * cost.scan.elements * layout_->element_size(), part);
  if (!traffic_.meets_weights(layout_->attention.ranks * layout_->tensor_parallel)) return;
  for (PassCost* pass : {&part.forward, &part.backward}) pass->busy_link_s += pass->mixer_comm_s;
}

Part PartCosts::mixer_block(const Layer& layer, const AttentionCost& attention) const {
  Part part;
  add_matrices(mixer_matrices(layout_->model, layer), part);
  if (layer.has_mixer()) {
    // A schedule that splits the weights moves the attention block's activations itself.
    add_block(!layer.attention || layout_->sharing == Sharing::kTokens, part);
  }
  if (layer.attention) add_attention(*layer.attention, attention, part);
  if (layer.linear_mixer) add_linear_mixer(*layer.linear_mixer, part);
  add_matrices(layer.other_weights, part);
  part.selective_with_mlp = part.selective;
  return part;
}

void PartCosts::add_routing(const Experts& experts, double routed_elements, Part& part) const {
  add_elementwise(routed_elements, 4, 4, part);  // to the experts and back
  part.forward.sync_s = layout_->framework.expert_sync_s;
  if (setting_.expert_parallel == 1) return;
  const double seconds =
      traffic_.expert_block_s(setting_, routed_elements * layout_->element_size(), experts.active);
  const bool meets_weights =
      traffic_.meets_weights(setting_.expert_parallel * setting_.expert_tensor_parallel);
  for (PassCost* pass : {&part.forward, &part.backward}) {
    pass->expert_comm_s = seconds;
    if (meets_weights) pass->busy_link_s += seconds;
  }
}

Part PartCosts::mlp_block(const Layer& layer) const {
  const Mlp& mlp = layer.mlp;
  const Experts& experts = mlp.experts;
  const Framework& framework = layout_->framework;
  Part part;
  if (mlp.empty()) return part;
  add_matrices(mlp_matrices(layout_->model, layer), part);
  add_block(mlp.width > 0 || setting_.expert_parallel == 1, part);

  const double expert_inner = cut_tokens() * experts.active * experts.width;
  const double inner = cut_tokens() * mlp.width + expert_inner;
  const double routed = layout_->residual_tokens * experts.active *
                        (experts.latent > 0 ? experts.latent : layout_->model.hidden);
  const int inputs = mlp.gated ? 2 : 1;
  const double function_s = add_elementwise(inner, inputs + 1, 2 * inputs + 1, part);
  if (experts.count > 0) add_routing(experts, routed, part);
  const double results = mlp.gated ? framework.activation_function_copies : 1;
  const int gathered = setting_.expert_parallel > 1 ? setting_.expert_tensor_parallel : 1;
  const double bytes =
      inputs * inner * layout_->element_size() +
      (results * inner + (framework.expert_input_copies + gathered - 1) * routed) * operand_size();

  if (setting_.tiled_mlp) {
    // Each slice runs forward again in the backward pass.
    part.working_bytes = bytes * std::min(1.0, kTileTokens / layout_->matrix_tokens);
    part.backward.gemm_s += part.forward.gemm_s;
    part.backward.elementwise_s += function_s;
    part.selective_with_mlp = part.selective;
    return part;
  }
  hold(bytes, part);
  // Gradients take the place of the function's results, so only those of its inputs come on top.
  if (layout_->attention.training) part.working_bytes -= results * inner * operand_size();
  part.selective_with_mlp = {part.forward.total_s(), part.selective.freed_bytes + bytes};
  if (framework.selective_product_share > 0) {
    // One of the MLP's inner results is kept, and not the sum before the block.
    part.selective.freed_bytes +=
        layout_->residual_bytes() + bytes - inner * layout_->element_size();
  } else if (inner > 0) {
    part.selective = part.selective + Recomputation{function_s * expert_inner / inner,
                                                    results * expert_inner * operand_size()};
  }
  return part;
}

Part PartCosts::embedding() const {
  const Model& model = layout_->model;
  Part part;
  part.parameters =
      std::ceil(static_cast<double>(model.vocabulary) / layout_->weight_split) * model.hidden;
  add_elementwise(layout_->matrix_tokens * model.hidden, 2, 3, part);
  for (PassCost* pass : {&part.forward, &part.backward}) {
    pass->tensor_comm_s = pass->busy_link_s = block_comm_s_ / 2;
  }
  return part;
}

Part PartCosts::layer(const Layer& layer, const AttentionCost& attention,
                      const MixerCost& mixer) const {
  const Framework& framework = layout_->framework;
  Part part = one_after_another(mixer_block(layer, attention), mlp_block(layer));
  part.is_layer = true;
  add_splitting(mixer, part);
  if (layer.earlier_residuals > 0) {
    // Each block reads them for their weights and again for the sum, which it keeps.
    const int blocks = (layer.has_mixer() ? 1 : 0) + (layer.mlp.empty() ? 0 : 1);
    const int sources = layer.earlier_residuals + 1;
    add_elementwise(blocks * layout_->residual_tokens * layout_->model.hidden, 2 * sources + 1,
                    3 * sources + 1, part);
    hold(blocks * layout_->residual_bytes(), part);
  }
  part.forward.issue_s += framework.layer_issue_s / 2;
  part.backward.issue_s += framework.layer_issue_s / 2;
  if (framework.selective_product_share > 0) {
    const PassCost& forward = part.forward;
    part.selective.seconds = forward.elementwise_s + forward.tensor_comm_s / 2 +
                             framework.selective_product_share * forward.gemm_s;
    part.selective_with_mlp = part.selective;
  }
  const double gathered_bytes =
      layout_->matrix_tokens * layout_->model.hidden * layout_->element_size();
  part.working_bytes += layout_->residual_bytes() + gathered_bytes;
  return part;
}

Part PartCosts::logits() const {
  const Model& model = layout_->model;
  Part part;
  if (!layout_->attention.training) {
    add_matrix(logits_matrix(model), layout_->attention.batch, false, part);
    return part;
  }
  add_norm(part);
  add_matrix(logits_matrix(model), layout_->matrix_tokens, false, part);
  for (PassCost* pass : {&part.forward, &part.backward}) {
    pass->tensor_comm_s = pass->busy_link_s = block_comm_s_ / 2;
  }

  const double logits = layout_->matrix_tokens * model.vocabulary / layout_->weight_split;
  // The framework's figure is for 16-bit logits.
  const double bytes = logits * (layout_->framework.logit_bytes + layout_->element_size() - 2);
  add_elementwise(bytes / layout_->element_size(), 1, 1, part);
  const double share =
      setting_.tiled_loss ? std::min(1.0, kTileTokens / layout_->matrix_tokens) : 1;
  // Its input and that input's gradient, gathered.
  part.working_bytes =
      share * bytes + 2 * layout_->matrix_tokens * model.hidden * layout_->element_size();
  return part;
}

double PartCosts::optimizer_s(double parameters) const {
  // It reads the gradient, reads and writes its state, and writes the weight.
  const double bytes = layout_->gradient_size(setting_) + layout_->element_size() +
                       2 * optimizer_bytes_per_parameter(layout_->attention.type);
  return slowdown_ * layout_->framework.optimizer_passes *
         memory_pass_seconds(*gpu_, parameters * bytes);
}

}  // namespace attn2d
