#include "attn2d/sim/cost/plan_cost.hpp"

#include <algorithm>
#include <utility>

#include "attn2d/sim/cost/kernel_cost.hpp"
#include "attn2d/topologies/kernels.hpp"

namespace attn2d {
namespace {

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
    queries.extend(TokenSet::range({begin, begin + segment.queries}));
    keys.extend(TokenSet::range({begin, begin + segment.keys}));
    lengths.push_back(std::max(segment.queries, segment.keys));
    begin += lengths.back();
  }
  const bool triangle = call.kind == CallKind::kCausal || call.kind == CallKind::kAnticausal;
  workload.mask = (triangle ? Mask::causal() : Mask::full()).with_window(call.window);
  if (lengths.size() > 1) workload.mask = workload.mask.with_documents(lengths);
  KernelShape shape = kernel_shape(attention, pass, queries, keys, heads, workload);
  if (call.kind == CallKind::kMasked) shape.tiles.partial += std::exchange(shape.tiles.full, 0);
  return shape;
}

bool is_transfer(const Operation& operation) {
  return std::holds_alternative<Exchange>(operation.action) ||
         std::holds_alternative<Collective>(operation.action);
}

/// Over the compute stream's kernels among the operations that a step stands for, or else onto the
/// last such kernel before them.
void spread(const lowered::Step& step, const OperationCost& cost,
            std::span<const Operation> operations, std::vector<OperationCost>& costs) {
  const auto is_kernel = [](const Operation& operation) {
    return operation.stream == Stream::kCompute && !is_transfer(operation);
  };
  std::int64_t count = 0;
  int first = step.operation + 1;
  while (first > 0 && (first > step.first_operation || count == 0)) {
    count += is_kernel(operations[--first]) ? 1 : 0;
  }
  for (int index = first; index <= step.operation; ++index) {
    if (!is_kernel(operations[index])) continue;
    costs[index].seconds += cost.seconds / static_cast<double>(count);
    costs[index].issue_s += cost.issue_s / static_cast<double>(count);
  }
}

}  // namespace

lowered::Target target_of(const Topology& topology) {
  lowered::Target target{.only_priced = true};
  if (topology.attention.calls == AttentionCalls::kFused) return target;
  target.returns_lse = false;
  // Only large calls fill many processors, whatever the kernel.
  const int tile = topology.gpu.processors > 1 ? kVarlenKernels.tile : kPlainKernels.tile;
  target.stock = topology.attention.calls == AttentionCalls::kStockVarlen
                     ? kVarlenKernels
                     : StockKernels{.tile = tile};
  return target;
}

PlanPricer::PlanPricer(const Topology& topology, const Workload& workload)
    : topology_(topology), workload_(workload), target_(target_of(topology)) {}

std::vector<OperationCost> PlanPricer::price(const Program& program, Pass pass,
                                             std::span<const Operation> operations) {
  std::vector<OperationCost> costs(operations.size());
  if (operations.empty()) return costs;
  int last_sent = kNoOperation;
  for (const lowered::Step& step : lower(program, pass, operations, workload_, target_).steps) {
    const Operation& operation = operations[step.operation];
    OperationCost& total = costs[step.operation];
    if (std::holds_alternative<lowered::Barrier>(step.work)) continue;
    if (std::holds_alternative<lowered::Messages>(step.work) ||
        std::holds_alternative<lowered::NativeCollective>(step.work)) {
      last_sent = step.operation;
      continue;
    }
    const bool is_own = step.stream == operation.stream && step.first_operation == step.operation;
    const bool stages = is_own && std::holds_alternative<Collective>(operation.action);
    const OperationCost cost = cost_of(step, stages);
    if (stages) {
      (last_sent == step.operation ? total.unpack_s : total.pack_s) += cost.seconds;
    } else if (is_own && !is_transfer(operation)) {
      total.seconds += cost.seconds;
      total.issue_s += cost.issue_s;
    } else {
      spread(step, cost, operations, costs);
    }
  }
  for (std::size_t index = 0; index < costs.size(); ++index) {
    if (is_transfer(operations[index])) costs[index].issue_s = topology_.host.transfer_s;
  }
  return costs;
}

OperationCost PlanPricer::cost_of(const lowered::Step& step, bool stages) {
  const AttentionSpec& attention = topology_.attention;
  const HostSpec& host = topology_.host;
  if (const auto* call = std::get_if<lowered::AttentionCall>(&step.work)) {
    return {call_seconds(*call), host.attention_s};
  }
  const auto bytes = static_cast<double>(step.moved_bytes);
  const auto* combine = std::get_if<lowered::Combine>(&step.work);
  if (combine != nullptr && combine->merges) {
    return {merge_seconds(topology_, bytes), attention.merge_passes * host.kernel_s};
  }
  return {memory_pass_seconds(topology_.gpu, bytes * (stages ? attention.staging_passes : 1)),
          host.kernel_s};
}

double PlanPricer::call_seconds(const lowered::AttentionCall& attention) {
  const Call& call = attention.call;
  const auto heads = static_cast<int>(attention.q.shape[2]);
  const auto seconds = [&] {
    if (!target_.stock) {
      return attention_seconds(topology_, kernel_shape(topology_.attention, attention.pass,
                                                       call.queries, call.keys, heads, workload_));
    }
    return attention_seconds(
        topology_, kernels_of_call(topology_, call),
        shape_of_call(topology_.attention, attention.pass, call, heads, workload_));
  };
  constexpr int kLongCallQueries = 2048;
  if (!target_.stock && call.queries.size() < kLongCallQueries) return seconds();
  // A stock call of one segment takes the same time wherever its tokens lie.
  const auto shape = [&](const TokenSet& tokens) {
    return call.segments.size() == 1 ? TokenSet::range({0, tokens.size()}) : tokens;
  };
  auto& known = call_seconds_.get(shape(call.queries), shape(call.keys),
                                  [] { return std::map<CallKey, double>(); });
  const auto [entry, is_new] = known.try_emplace(
      {attention.pass, heads, call.kind, call.window, call.dense, call.segments.size()});
  if (is_new) entry->second = seconds();
  return entry->second;
}

}  // namespace attn2d
