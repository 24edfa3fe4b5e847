#include "attn2d/runtime/execute/tasks.hpp"

#include <algorithm>
#include <utility>

namespace attn2d {
namespace {

/// What each query sees, and who sees each key.
using RowTables = std::pair<std::vector<RowRange>, std::vector<RowRange>>;

/// Of a stock call, under a mask without a window.
RowTables visible_rows(const Mask& mask, const Call& call) {
  if (call.kind == CallKind::kMasked) {
    return {visible_key_rows(mask, call.queries, call.keys),
            visible_query_rows(mask, call.queries, call.keys)};
  }
  const bool causal = call.kind == CallKind::kCausal;
  std::vector<RowRange> key_rows, query_rows;
  for (const auto [queries, keys] : call.segments) {
    const auto query = static_cast<int>(key_rows.size());
    const auto key = static_cast<int>(query_rows.size());
    for (int i = 0; i < queries; ++i) key_rows.push_back({key, key + (causal ? i + 1 : keys)});
    for (int j = 0; j < keys; ++j)
      query_rows.push_back({query + (causal ? j : 0), query + queries});
  }
  return {key_rows, query_rows};
}

}  // namespace

TensorView placed_view(const lowered::RankPlan& plan, const lowered::View& view, std::byte* start,
                       int first_head) {
  const DataType type = plan.allocations[view.allocation].type;
  return {.data = start == nullptr ? nullptr : start + view.offset * element_bytes(type),
          .type = type,
          .rows = view.shape[0],
          .batch = static_cast<int>(view.shape[1]),
          .first_head = first_head,
          .heads = static_cast<int>(view.shape[2]),
          .dim = static_cast<int>(view.shape[3]),
          .head_stride = view.strides[2],
          .batch_stride = view.strides[1],
          .row_stride = view.strides[0]};
}

template <typename Entry>
const Entry* TaskMaker::uploaded(const std::vector<Entry>& entries) {
  if (entries.empty()) return nullptr;
  const auto bytes = static_cast<std::int64_t>(entries.size() * sizeof(Entry));
  std::byte* const address = memory_.emplace_back(device_.allocate(bytes)).get();
  device_.upload(address, entries.data(), bytes);
  return reinterpret_cast<const Entry*>(address);
}

TaskMaker::TaskMaker(Device& device, const lowered::RankPlan& plan,
                     std::vector<std::byte*> addresses, const Workload& workload, double scale)
    : device_(device),
      plan_(plan),
      addresses_(std::move(addresses)),
      workload_(workload),
      scale_(static_cast<float>(scale)),
      operands_(uploaded(plan.operands)),
      tables_(uploaded(plan.tables)) {}

std::byte* TaskMaker::address_of(const lowered::Region& region) const {
  const DataType type = plan_.allocations[region.allocation].type;
  return addresses_[region.allocation] + region.offset * element_bytes(type);
}

TensorView TaskMaker::view_of(const lowered::View& view, int first_head) const {
  if (view.allocation == lowered::kNone) return {};
  return placed_view(plan_, view, addresses_[view.allocation], first_head);
}

std::vector<Message> TaskMaker::messages_of(const std::vector<lowered::Message>& messages,
                                            const RankGroup& group) const {
  std::vector<Message> placed;
  placed.reserve(messages.size());
  for (const auto& [member, region] : messages) {
    const DataType type = plan_.allocations[region.allocation].type;
    placed.push_back(
        {group.rank(member), address_of(region), region.elements * element_bytes(type)});
  }
  return placed;
}

std::vector<Kernel> TaskMaker::kernels_of(const lowered::AttentionCall& call) {
  const auto of_queries = [&](const lowered::View& view) { return view_of(view, call.first_head); };
  const auto of_keys = [&](const lowered::View& view) {
    return view_of(view, call.first_head / workload_.group_size());
  };
  const DenseAttention all{call.call.kind == CallKind::kCausal,
                           scale_,
                           of_queries(call.q),
                           of_keys(call.k),
                           of_keys(call.v),
                           of_queries(call.o),
                           of_queries(call.lse),
                           of_queries(call.d_o),
                           of_queries(call.dq),
                           of_keys(call.dk),
                           of_keys(call.dv)};
  if (call.call.dense) return {all};

  const bool stock = !call.call.segments.empty();
  const auto [key_rows, query_rows] = stock ? visible_rows(workload_.mask, call.call) : RowTables{};
  const auto table = [&](std::int64_t start, const std::vector<RowRange>& made) {
    return stock ? uploaded(made) : reinterpret_cast<const RowRange*>(tables_ + start);
  };
  const AttentionInputs inputs{
      all.q, all.k, all.v, workload_.group_size(), scale_, table(call.key_rows, key_rows)};
  if (call.pass == Pass::kForward) return {ForwardArguments{inputs, all.o, all.lse}};

  BackwardArguments backward{inputs,
                             table(call.query_rows, query_rows),
                             all.d_o,
                             all.lse,
                             of_queries(call.delta),
                             all.dq,
                             all.dk,
                             all.dv};
  if (!stock) return {backward};
  // A stock call is given O, and our kernels take delta.
  backward.delta = all.lse;
  backward.delta.data =
      memory_.emplace_back(device_.allocate(all.lse.elements() * std::int64_t{sizeof(float)}))
          .get();
  return {RowDotArguments{all.o, all.d_o, backward.delta}, backward};
}

CombineArguments TaskMaker::kernel_of(const lowered::Combine& combine,
                                      const lowered::Step& step) const {
  CombineArguments kernel{
      operands_,     tables_,     combine.first_target, combine.targets, combine.most_vectors,
      combine.batch, combine.dim, combine.merges,       combine.nothing, workload_.type};
  for (std::size_t use = 0; use < step.uses.size(); ++use) {
    kernel.addresses.at(use) = addresses_[step.uses[use].allocation];
  }
  return kernel;
}

Task TaskMaker::task_of(const lowered::Step& step) {
  const Overloaded handlers{
      [](const lowered::Barrier&) { return Task{}; },
      [](const lowered::SinkGradient&) -> Task { throw RunError("attn2drun runs no sinks"); },
      [](const lowered::Expansion&) -> Task { throw RunError("attn2drun expands no latent"); },
      [](const lowered::SparseCall&) -> Task { throw RunError("attn2drun selects no keys"); },
      [&](const lowered::AttentionCall& call) {
        return Task{kernels_of(call), true};
      },
      [&](const lowered::Combine& combine) { return Task{{kernel_of(combine, step)}}; },
      [&](const lowered::Delta& delta) {
        return Task{{RowDotArguments{view_of(delta.o), view_of(delta.d_o), view_of(delta.delta),
                                     delta.makes_o}}};
      },
      [&](const lowered::Messages& messages) {
        return Task{.group = messages.group,
                    .sends = messages_of(messages.sends, messages.group),
                    .receives = messages_of(messages.receives, messages.group)};
      },
      [&](const lowered::NativeCollective& collective) {
        Task task{.group = collective.group, .kind = collective.kind};
        for (std::size_t i = 0; i < collective.inputs.size(); ++i) {
          const lowered::Region &from = collective.inputs[i], &to = collective.outputs[i];
          task.tensors.push_back({address_of(from), address_of(to),
                                  plan_.allocations[from.allocation].type,
                                  std::min(from.elements, to.elements)});
        }
        return task;
      },
  };
  return std::visit(handlers, step.work);
}

}  // namespace attn2d
