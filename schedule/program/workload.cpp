#include "attn2d/schedule/program/workload.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "attn2d/support/errors.hpp"

namespace attn2d {
namespace {

void require_within(const char* flag, std::int64_t value, std::int64_t most) {
  if (value < 1 || value > most) {
    throw InputError(fmt::format("{} is {}; it must be from 1 to {}", flag, value, most));
  }
}

void validate_documents(const Workload& workload) {
  const auto ends = workload.mask.document_ends();
  if (ends.empty()) return;
  std::int64_t previous_end = 0;
  for (const std::int64_t end : ends) {
    require_within("a length in --documents", end - previous_end, kMaxTokens);
    previous_end = end;
  }
  if (ends.back() != workload.seq) {
    throw InputError(
        fmt::format("--documents add up to {} tokens, but --seq is {}; make them equal",
                    ends.back(), workload.seq));
  }
}

void validate_cache(const Workload& workload) {
  if (!workload.has_cache()) return;
  if (workload.cached < 0 || workload.cached > kMaxTokens - workload.seq) {
    throw InputError(fmt::format("--cached is {}; with --seq it must add up to at most {}",
                                 workload.cached, kMaxTokens));
  }
  if (workload.training) throw InputError("--cached has no backward pass; leave --pass train out");
  if (!workload.mask.document_ends().empty()) {
    throw InputError("--cached takes one sequence, not packed documents; use --batch for several");
  }
}

void validate_latent(const Workload& workload) {
  const auto [rank, rotary] = workload.latent;
  if (workload.latent == Latent{}) return;
  require_within("the latent's rank", rank, kMaxLatentRank);
  if (rotary < 0 || rotary > workload.head_dim) {
    throw InputError(
        fmt::format("the latent's rotary part is {}; it must be from 0 to --head-dim ({})", rotary,
                    workload.head_dim));
  }
  if (workload.kv_heads != workload.heads) {
    throw InputError(
        fmt::format("a latent gives each of the {} heads its own keys, not {} kv heads",
                    workload.heads, workload.kv_heads));
  }
}

void validate_sparsity(const Sparsity& sparsity) {
  require_within("the tokens in a compressed entry", sparsity.pool, kMaxTokens);
  if (sparsity.top_k != 0) require_within("top-k", sparsity.top_k, kMaxTokens);
  if (sparsity.index_dim == 0) return;
  require_within("the indexer's heads", sparsity.index_heads, kMaxHeads);
  require_within("the indexer's head size", sparsity.index_dim, kMaxHeadDim);
}

}  // namespace

Workload with_expanded_keys(Workload workload) {
  if (workload.expands_latent()) workload.latent = {};
  return workload;
}

HeadRange common_heads(HeadRange left, HeadRange right) {
  const int begin = std::max(left.begin, right.begin);
  return {begin, std::max(begin, std::min(left.end, right.end))};
}

HeadRange Workload::kv_heads_of(HeadRange query_heads) const {
  return kv_heads_read_by(query_heads, group_size());
}

void validate(const Workload& workload) {
  require_within("--seq", workload.seq, kMaxTokens);
  require_within("--batch", workload.batch, kMaxBatch);
  require_within("--heads", workload.heads, kMaxHeads);
  require_within("--kv-heads", workload.kv_heads, kMaxHeads);
  require_within("--head-dim", workload.head_dim, kMaxHeadDim);
  require_within("--v-head-dim", workload.v_head_dim, kMaxHeadDim);
  require_within("--ranks", workload.ranks, kMaxRanks);
  if (workload.mask.window() != 0) require_within("--window", workload.mask.window(), kMaxTokens);
  if (workload.heads % workload.kv_heads != 0) {
    throw InputError(fmt::format("--heads ({}) must be a multiple of --kv-heads ({})",
                                 workload.heads, workload.kv_heads));
  }
  validate_cache(workload);
  validate_documents(workload);
  validate_latent(workload);
  validate_sparsity(workload.sparsity);

  // Leaves 64-bit byte counts room for sums over a few thousand copies of a tensor.
  constexpr double kMaxElements = 0x1p48;
  const double elements = static_cast<double>(workload.total_tokens()) * workload.batch *
                          workload.heads * std::max(workload.head_dim, workload.v_head_dim);
  if (elements > kMaxElements) {
    throw InputError(fmt::format(
        "batch x seq x heads x head size is {:.3g} elements, past the limit of {:.3g}; lower "
        "--batch or --seq",
        elements, kMaxElements));
  }
}

}  // namespace attn2d
