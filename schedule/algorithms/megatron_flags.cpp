#include "attn2d/schedule/algorithms/megatron_flags.hpp"

#include <fmt/core.h>

#include "attn2d/schedule/algorithms/parts/head_axis.hpp"

namespace attn2d {
namespace {

/// Transformer Engine's --cp-comm-type, with what context_parallel.py of its version 2.20 asserts
/// for each. All take packed documents and cut each apart, and none has a kernel for fp32.
std::optional<std::string> cp_comm_type(const Spec& spec, const Workload& workload) {
  const std::string& name = spec.algorithm->name;
  const Options& options = spec.options;
  if (workload.type == DataType::kFp32) return std::nullopt;
  const bool packed = workload.mask.document_ends().size() > 1;
  if (packed && options.has("balance") && options.is("balance", "sequence")) return std::nullopt;
  if (workload.sparsity) {
    // Megatron-LM's own code gathers a latent, and has other shards for compressed keys.
    const bool gathers = name == "allgather" && workload.latent && workload.sparsity.pool == 1;
    return gathers ? std::optional<std::string>("all_gather") : std::nullopt;
  }
  if (name == "ulysses" && workload.kv_heads % workload.ranks == 0) return "a2a";
  if (name == "allgather" && options.count("head-chunk") >= workload.heads) return "all_gather";
  if (workload.mask.window() > 0) return std::nullopt;
  if (name == "ring-zigzag" && options.is("trailing-hop", "no")) return "p2p";
  if (name != "usp") return std::nullopt;
  const int members = options.count("ulysses");
  const bool two_levels =
      members > 1 && members < workload.ranks && workload.kv_heads % members == 0;
  const bool plain = options.is("place", "ulysses-first") && options.count("inner") == 1 &&
                     options.is("trailing-hop", "no");
  if (!two_levels || !plain) return std::nullopt;
  return fmt::format("a2a+p2p --hierarchical-context-parallel-sizes {} {}", members,
                     workload.ranks / members);
}

}  // namespace

std::optional<MegatronSplit> megatron_split(const Spec& spec, const Workload& workload) {
  const std::string& name = spec.algorithm->name;
  if (!spec.options.is("accumulate", "input")) return std::nullopt;
  if (pipe_chunks(spec.options) > 1) return std::nullopt;
  if (workload.ranks == 1) {
    // Any algorithm is plain attention here, but only Megatron-LM's own may stand for it.
    if (name != "ring-zigzag" && name != "ulysses") return std::nullopt;
    return MegatronSplit{};
  }
  if (spec.algorithm->splits_weights) {
    return MegatronSplit{.tensor = workload.ranks, .sequence_parallel = name == "megatron-sp"};
  }
  const std::optional<std::string> type = cp_comm_type(spec, workload);
  if (!type) return std::nullopt;
  return MegatronSplit{.context = workload.ranks, .comm_flags = "--cp-comm-type " + *type};
}

}  // namespace attn2d
