#include "attn2d/sim/cost/call_cost.hpp"

#include <algorithm>
#include <utility>
#include <vector>

#include "attn2d/schedule/lower/calls.hpp"
#include "attn2d/sim/cost/kernel_cost.hpp"
#include "attn2d/topologies/kernels.hpp"

namespace attn2d {
namespace {

StockKernels stock_kernels_of(const Topology& topology) {
  if (topology.attention.calls == AttentionCalls::kStockVarlen) return kVarlenKernels;
  // Only large calls fill many processors, whatever the kernel.
  return {.tile = topology.gpu.processors > 1 ? kVarlenKernels.tile : kPlainKernels.tile};
}

/// Whether attn2d.torch gives this call to these kernels. A masked call runs on PyTorch's
/// memory-efficient kernel, whose nearest figures are FlashAttention-2's.
bool takes_call(std::string_view kernels, const Call& call) {
  if (kernels.ends_with("cudnn")) return call.dense;
  return call.kind != CallKind::kMasked || (kernels != "flash3" && kernels != "flash4");
}

KernelFamily kernels_of_call(const Topology& topology, const Call& call) {
  const AttentionSpec& attention = topology.attention;
  if (!takes_call(attention.kernels, call)) {
    for (const std::string& name : attention.torch_kernels) {
      const KernelFamily* family = other_kernels_named(topology, name);
      if (family != nullptr && takes_call(name, call)) return *family;
    }
  }
  return {attention.forward, attention.backward};
}

/// A call is a block of its own, whose documents are its segments.
KernelShape shape_of_call(const AttentionSpec& attention, Pass pass, const Call& call, int heads,
                          Workload workload) {
  TokenSet queries;
  TokenSet keys;
  std::vector<std::int64_t> lengths;
  lengths.reserve(call.segments.size());
  std::int64_t begin = 0;
  for (const Segment& segment : call.segments) {
    const int rows = segment.queries.end - segment.queries.begin;
    const int columns = segment.keys.end - segment.keys.begin;
    queries.extend(TokenSet::range({begin, begin + rows}));
    keys.extend(TokenSet::range({begin, begin + columns}));
    lengths.push_back(std::max(rows, columns));
    begin += lengths.back();
  }
  const bool triangle = call.kind == CallKind::kCausal || call.kind == CallKind::kAnticausal;
  workload.mask = (triangle ? Mask::causal() : Mask::full()).with_window(call.window);
  if (lengths.size() > 1) workload.mask = workload.mask.with_documents(lengths);
  KernelShape shape = kernel_shape(attention, pass, queries, keys, heads, workload);
  if (call.kind == CallKind::kMasked) shape.tiles.partial += std::exchange(shape.tiles.full, 0);
  return shape;
}

/// The queries or the keys of one call.
struct CallSide {
  double elements = 0;     ///< for each channel of a head
  bool scattered = false;  ///< its rows must be copied together first
};

CallSide side_of_call(const Call& call, RowRange Segment::*side, const Buffer& buffer) {
  std::int64_t rows = 0;
  for (const Segment& segment : call.segments) rows += (segment.*side).end - (segment.*side).begin;
  return {static_cast<double>(rows) * buffer.batch * buffer.heads.size(),
          rows < (call.segments.back().*side).end - (call.segments.front().*side).begin};
}

/// The passes over memory round one call. Results are `combined` in fp32 where there are several.
double seconds_round_call(const Topology& topology, Pass pass, CallSide queries, CallSide keys,
                          bool combined, const Workload& workload) {
  const double element = element_bytes(workload.type);
  const double combining = element + 2 * element_bytes(DataType::kFp32);
  double seconds = 0;
  const auto pass_over = [&](CallSide side, int dim, double bytes_per_element) {
    seconds += memory_pass_seconds(topology.gpu, side.elements * dim * bytes_per_element);
  };
  const auto gather = [&](CallSide side, int dim) {
    if (side.scattered) pass_over(side, dim, 2 * element);
  };
  gather(queries, workload.head_dim);
  gather(keys, workload.head_dim);
  gather(keys, workload.v_head_dim);
  if (pass == Pass::kForward) {
    const double bytes = queries.elements * workload.v_head_dim * combining;
    return seconds + (combined ? merge_seconds(topology, bytes) : 0);
  }
  gather(queries, 2 * workload.v_head_dim);  // O and dO
  if (combined) {
    pass_over(queries, workload.head_dim, combining);
    pass_over(keys, workload.head_dim, combining);
    pass_over(keys, workload.v_head_dim, combining);
  }
  return seconds;
}

}  // namespace

double block_seconds(const Topology& topology, Pass pass, const Buffer& queries, const Buffer& keys,
                     const Workload& workload) {
  const AttentionSpec& attention = topology.attention;
  const int heads = queries.heads.size();
  if (attention.calls == AttentionCalls::kFused) {
    return attention_seconds(
        topology, kernel_shape(attention, pass, queries.tokens, keys.tokens, heads, workload));
  }
  const std::vector<Call> calls =
      cut_into_calls(workload, queries.tokens, keys.tokens, stock_kernels_of(topology));
  if (calls.empty() || heads == 0) return topology.gpu.launch_s;
  double seconds = 0;
  for (const Call& call : calls) {
    seconds += attention_seconds(topology, kernels_of_call(topology, call),
                                 shape_of_call(attention, pass, call, heads, workload));
    seconds +=
        seconds_round_call(topology, pass, side_of_call(call, &Segment::queries, queries),
                           side_of_call(call, &Segment::keys, keys), calls.size() > 1, workload);
  }
  return seconds;
}

int call_count(const Topology& topology, const Buffer& queries, const Buffer& keys,
               const Workload& workload) {
  if (topology.attention.calls == AttentionCalls::kFused) return 1;
  return static_cast<int>(
      cut_into_calls(workload, queries.tokens, keys.tokens, stock_kernels_of(topology)).size());
}

}  // namespace attn2d
