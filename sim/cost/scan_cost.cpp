#include "attn2d/sim/cost/scan_cost.hpp"

#include <algorithm>

#include "attn2d/sim/cost/kernel_cost.hpp"
#include "attn2d/support/arithmetic.hpp"

namespace attn2d {
namespace {

/// Of one rank's whole forward pass.
ExtraScan scan_of(const Topology& topology, const recurrent::Layer& layer,
                  const recurrent::Work& work) {
  const GpuSpec& gpu = topology.gpu;
  const recurrent::Shape& shape = layer.shape();
  const recurrent::Layout& layout = layer.layout();
  const double key_dim = shape.key_dim;
  const double value_dim = shape.value_dim;
  const auto continued = static_cast<double>(work.continued);
  const auto folded = static_cast<double>(work.folded);
  const bool has_matrix = shape.rule != recurrent::Rule::kMamba2;

  const double elements =
      static_cast<double>(work.scanned) * value_dim + (has_matrix ? continued * key_dim : 0);
  const double multiply_adds =
      elements * scan_multiply_adds(shape.key_dim) +
      (continued + folded * (has_matrix ? key_dim : 1)) * key_dim * value_dim;
  // Each chunk's state is written and read, and a late state's share is added to the outputs.
  const double moved_elements = 2 * elements * key_dim / kScanChunk + 3 * continued * value_dim;
  // Summaries are folded one after another, for all of a rank's heads at once.
  const double folds = folded / (layout.batch * divide_up(shape.heads, layout.ranks()));
  const double launches = work.scan_calls + folds;
  return {2 * multiply_adds / (peak_flops_per_s(gpu, layout.type) * gpu.gemm_efficiency) +
              moved_elements * element_bytes(layout.type) / gpu.memory_bytes_per_s +
              launches * gpu.launch_s,
          launches * topology.host.kernel_s, elements};
}

}  // namespace

ExtraScan extra_scan(const Topology& topology, const recurrent::Layer& layer) {
  if (layer.shape().rule == recurrent::Rule::kNone) return {};
  const recurrent::Layout& layout = layer.layout();
  const std::int64_t shard = divide_up(layout.document_ends.back(), layout.ranks());
  const ExtraScan alone = scan_of(
      topology, layer, {.scanned = shard * layout.batch * layer.shape().heads, .scan_calls = 1});
  ExtraScan most;
  for (int rank = 0; rank < layout.ranks(); ++rank) {
    const ExtraScan own = scan_of(topology, layer, layer.work(rank));
    most.seconds = std::max(most.seconds, own.seconds - alone.seconds);
    most.issue_s = std::max(most.issue_s, own.issue_s - alone.issue_s);
    most.elements = std::max(most.elements, own.elements - alone.elements);
  }
  return most;
}

}  // namespace attn2d
