#include "attn2d/schedule/algorithms/megatron_flags.hpp"

#include <fmt/core.h>

namespace attn2d {
namespace {

/// Transformer Engine's --cp-comm-type, with what its context_parallel.py asserts for each.
std::optional<std::string> cp_comm_type(const Spec& spec, const Workload& workload) {
  const std::string& name = spec.algorithm->name;
  const Options& options = spec.options;
  const bool windowed = workload.mask.window() > 0;
  const bool packed = !workload.mask.document_ends().empty();
  const bool latent = workload.head_dim != workload.v_head_dim;
  if (name == "ring-zigzag" && !windowed && options.is("trailing-hop", "no")) return "p2p";
  if (packed) return std::nullopt;
  if (name == "ulysses" && !latent && workload.kv_heads % workload.ranks == 0) return "a2a";
  if (name == "allgather" && !latent && options.count("head-chunk") >= workload.heads) {
    return "all_gather";
  }
  if (name != "usp" || windowed) return std::nullopt;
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

std::optional<std::string> megatron_flags(const Spec& spec, const Workload& workload) {
  if (workload.ranks == 1) return "--context-parallel-size 1";
  if (!spec.options.is("accumulate", "input")) return std::nullopt;
  if (spec.algorithm->splits_weights) {
    const bool along_sequence = spec.algorithm->name == "megatron-sp";
    if (workload.kv_heads % workload.ranks != 0) return std::nullopt;
    if (along_sequence && workload.seq % workload.ranks != 0) return std::nullopt;
    return fmt::format("--tensor-model-parallel-size {}{}", workload.ranks,
                       along_sequence ? " --sequence-parallel" : "");
  }
  const std::optional<std::string> type = cp_comm_type(spec, workload);
  if (!type || workload.seq % (2 * workload.ranks) != 0) return std::nullopt;
  return fmt::format("--context-parallel-size {} --cp-comm-type {}", workload.ranks, *type);
}

}  // namespace attn2d
