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
TileCounts tiles_of_call(const AttentionSpec& attention, const Call& call) {
  TokenSet queries;
  TokenSet keys;
  std::vector<std::int64_t> lengths;
  lengths.reserve(call.segments.size());
  std::int64_t begin = 0;
  for (const Segment& segment : call.segments) {
    queries.extend(Interval{begin, begin + segment.queries});
    keys.extend(Interval{begin, begin + segment.keys});
    lengths.push_back(std::max(segment.queries, segment.keys));
    begin += lengths.back();
  }
  const bool triangle = call.kind == CallKind::kCausal || call.kind == CallKind::kAnticausal;
  Mask mask = (triangle ? Mask::causal() : Mask::full()).with_window(call.window);
  if (lengths.size() > 1) mask = mask.with_documents(lengths);
  TileCounts tiles = kernel_tiles(attention, mask, queries, keys);
  if (call.kind == CallKind::kMasked) tiles.partial += std::exchange(tiles.full, 0);
  return tiles;
}

Fingerprint shape_of_call(const Call& call) {
  Fingerprint shape = fingerprint(call.kind, call.window);
  for (const Segment& segment : call.segments) {
    shape = fingerprint(shape + segment.queries * kMaxTokens + segment.keys);
  }
  return shape;
}

/// All that the price of a copy, a sum or a collective's staging depends on, if it stands alone.
Fingerprint shape_of_operation(const Operation& operation, int rank, const Workload& workload) {
  struct {
    Fingerprint shape = 0;
    HeadRange heads;  ///< of the previous buffer
  } seen;
  for_each_buffer(operation, [&seen](const Buffer& buffer, Access) {
    const int common = common_heads(std::exchange(seen.heads, buffer.heads), buffer.heads).size();
    // Products with odd constants keep the parts apart, and are quicker than a round for each.
    seen.shape =
        fingerprint(seen.shape + 0x9e3779b97f4a7c15 * buffer.tokens.size() +
                    0xc2b2ae3d27d4eb4f * buffer.heads.size() + (common << 8) +
                    (static_cast<int>(buffer.tensor) << 4) + static_cast<int>(buffer.type));
  });
  Fingerprint shape = fingerprint(seen.shape, operation.action.index(), operation.stream);
  const auto* collective = std::get_if<Collective>(&operation.action);
  if (collective == nullptr) return shape;
  shape = fingerprint(shape, collective->kind, collective->combine, collective->group.size);
  const auto size_of = [&](int from, int to) {
    const Shard piece = collective->piece(from, to);
    return fingerprint(piece.tokens.size(), piece.heads.size(),
                       workload.kv_heads_of(piece.heads).size());
  };
  const int member = collective->group.member_of(rank);
  if (collective->piece) shape = fingerprint(shape, size_of(member, member));
  if (collective->kind != CollectiveKind::kAllToAll) return shape;
  for (int other = 0; other < collective->group.size; ++other) {
    shape += size_of(member, other) + fingerprint(size_of(other, member));
  }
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
    : topology_(topology), workload_(workload), target_(target_of(topology)) {
  target_.known_cuts = &cuts_;
  if (workload.sparsity) target_.stock.reset();  // its one call is the same with any kernels
}

std::vector<OperationCost> PlanPricer::price(const Program& program, Pass pass,
                                             std::span<const Operation> operations) {
  if (target_.stock) return price_stock(program, pass, operations);
  // No operation waits for a later one here, so only those of a new shape need to be lowered.
  std::vector<OperationCost> costs(operations.size());
  std::vector<const OperationCost*> sources(operations.size());
  Operations novel;
  std::vector<OperationCost*> unknown;
  for (std::size_t index = 0; index < operations.size(); ++index) {
    const Operation& operation = operations[index];
    if (const auto* forward = std::get_if<Attend>(&operation.action)) {
      costs[index] = block_cost(Pass::kForward, forward->q, forward->k);
    } else if (const auto* backward = std::get_if<AttendBackward>(&operation.action)) {
      costs[index] = block_cost(Pass::kBackward, backward->q, backward->k);
    } else if (std::holds_alternative<Exchange>(operation.action)) {
      costs[index].issue_s = topology_.host.transfer_s;
    } else {
      const auto [entry, is_new] =
          costs_.try_emplace(shape_of_operation(operation, program.rank, workload_));
      sources[index] = &entry->second;
      if (!is_new) continue;
      novel.push_back(operation);
      unknown.push_back(&entry->second);
    }
  }
  const std::vector<OperationCost> found = price_together(program, pass, novel);
  for (std::size_t index = 0; index < found.size(); ++index) *unknown[index] = found[index];
  for (std::size_t index = 0; index < costs.size(); ++index) {
    if (sources[index] != nullptr) costs[index] = *sources[index];
  }
  return costs;
}

/// Work waits to be combined, so a price depends on the operations before it. But ranks whose
/// operations all have the same shapes and slots have the same prices.
std::vector<OperationCost> PlanPricer::price_stock(const Program& program, Pass pass,
                                                   std::span<const Operation> operations) {
  Fingerprint shape = fingerprint(pass);
  for (const Operation& operation : operations) {
    shape = fingerprint(shape + shape_of_operation(operation, program.rank, workload_));
    for_each_buffer(operation,
                    [&shape](const Buffer& buffer, Access) { shape = 31 * shape + buffer.slot; });
    if (const auto* forward = std::get_if<Attend>(&operation.action)) {
      shape += shape_of_cut(forward->q, forward->k);
    } else if (const auto* backward = std::get_if<AttendBackward>(&operation.action)) {
      shape += shape_of_cut(backward->q, backward->k);
    }
  }
  constexpr std::size_t kMostRanksKept = 256;
  if (rank_costs_.size() > kMostRanksKept) rank_costs_.clear();
  std::vector<OperationCost>& costs = rank_costs_[shape];
  if (costs.empty()) costs = price_together(program, pass, operations);
  return costs;
}

/// Its calls, the rows that each takes, and where its heads start within their group.
Fingerprint PlanPricer::shape_of_cut(const Buffer& q, const Buffer& k) {
  const auto rows = [](const TokenSet& whole, const TokenSet& part) {
    return fingerprint(whole.count_below(part.span().begin), whole.count_below(part.span().end),
                       whole.progressions().size() == 1 && part.progressions().size() == 1);
  };
  const auto cut = [&] { return cut_block(workload_, target_, q.tokens, k.tokens); };
  const Fingerprint calls = cut_shapes_.get(q.tokens, k.tokens, [&] {
    Fingerprint shape = 0;
    for (const lowered::CutCall& each : cuts_.get(q.tokens, k.tokens, cut)) {
      const Call& call = each.call;
      shape = fingerprint(shape + shape_of_call(call), call.dense, rows(q.tokens, call.queries),
                          rows(k.tokens, call.keys));
    }
    return shape;
  });
  const int group = workload_.group_size();
  return k.heads.size() == 1 ? calls : fingerprint(calls, q.heads.begin % group);
}

std::vector<OperationCost> PlanPricer::price_together(const Program& program, Pass pass,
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
    return {stock_call_seconds(*call), host.attention_s};
  }
  if (const auto* expansion = std::get_if<lowered::Expansion>(&step.work)) {
    const auto& shape = expansion->k.shape;
    return expansion_cost(expansion->pass, shape[0], static_cast<int>(shape[2]));
  }
  const auto bytes = static_cast<double>(step.moved_bytes) / step.launches;
  const auto* combine = std::get_if<lowered::Combine>(&step.work);
  if (combine != nullptr && combine->merges) {
    return {step.launches * merge_seconds(topology_, bytes),
            step.launches * attention.merge_passes * host.kernel_s};
  }
  return {step.launches *
              memory_pass_seconds(topology_.gpu, bytes * (stages ? attention.staging_passes : 1)),
          step.launches * host.kernel_s};
}

OperationCost PlanPricer::block_cost(Pass pass, const Buffer& q, const Buffer& k) {
  if (q.elements() == 0 && (pass == Pass::kForward || k.elements() == 0)) return {};
  if (workload_.sparsity) {
    return {sparse_seconds(topology_, workload_, pass, q.tokens, k.tokens, q.heads.size()),
            topology_.host.attention_s};
  }
  const AttentionSpec& attention = topology_.attention;
  const auto count = [&] { return kernel_tiles(attention, workload_.mask, q.tokens, k.tokens); };
  constexpr int kLongBlockQueries = 2048;
  const TileCounts tiles =
      q.tokens.size() < kLongBlockQueries ? count() : block_tiles_.get(q.tokens, k.tokens, count);
  const KernelShape shape = kernel_shape(attention, pass, q.tokens.size(), k.tokens.size(), tiles,
                                         q.heads.size(), workload_);
  OperationCost cost{attention_seconds(topology_, shape), topology_.host.attention_s};
  if (!workload_.latent || tiles.full + tiles.partial == 0) return cost;
  for (const Pass step : {Pass::kForward, Pass::kBackward}) {
    const OperationCost expansion = expansion_cost(step, k.tokens.size(), q.heads.size());
    cost.seconds += expansion.seconds;
    cost.issue_s += expansion.issue_s;
    if (step == pass) break;
  }
  return cost;
}

OperationCost PlanPricer::expansion_cost(Pass pass, std::int64_t tokens, int heads) const {
  const int kernels = pass == Pass::kForward ? 2 : 3;
  return {expansion_seconds(topology_.gpu, workload_, pass, tokens, heads),
          kernels * topology_.host.kernel_s};
}

double PlanPricer::stock_call_seconds(const lowered::AttentionCall& attention) {
  const Call& call = attention.call;
  const auto [entry, is_new] = call_tiles_.try_emplace(shape_of_call(call));
  if (is_new) entry->second = tiles_of_call(topology_.attention, call);
  return attention_seconds(
      topology_, kernels_of_call(topology_, call),
      kernel_shape(topology_.attention, attention.pass, call.queries.size(), call.keys.size(),
                   entry->second, static_cast<int>(attention.q.shape[2]), workload_));
}

}  // namespace attn2d
