#include "attn2d/runtime/execute/tasks.hpp"

#include <utility>

namespace attn2d {
namespace {

std::int64_t ring_form_bytes(const DenseTensor& tensor, const CollectiveTask& task, int rank) {
  const int size = task.group.size;
  std::int64_t elements = (size - 1) * tensor.elements;
  if (task.kind == CollectiveKind::kAllReduce) {
    // Summing passes on every part but the rank's own, and gathering all but its successor's.
    const int member = task.group.member_of(rank);
    elements = 2 * tensor.elements;
    for (const int kept : {member, (member + 1) % size}) {
      const Interval part = even_part(tensor.elements, size, kept);
      elements -= part.end - part.begin;
    }
  }
  return elements * element_bytes(tensor.type);
}

}  // namespace

std::int64_t handed_bytes(const Task& task, int rank) {
  std::int64_t bytes = 0;
  if (const auto* exchange = std::get_if<ExchangeTask>(&task)) {
    for (const Message& send : exchange->sends) bytes += send.bytes;
  } else if (const auto* collective = std::get_if<CollectiveTask>(&task)) {
    for (const DenseTensor& tensor : collective->tensors) {
      bytes += ring_form_bytes(tensor, *collective, rank);
    }
  }
  return bytes;
}

TensorView PlacedBuffer::view() const {
  return {.data = data,
          .type = buffer.type,
          .rows = buffer.tokens.size(),
          .batch = buffer.batch,
          .first_head = buffer.heads.begin,
          .heads = buffer.heads.size(),
          .dim = buffer.dim};
}

template <typename Entry>
const Entry* TaskWriter::table(const std::vector<Entry>& entries) {
  if (entries.empty()) return nullptr;
  std::string content;
  append_values<Entry>(content, entries);
  DeviceMemory& memory = tables_[content];
  if (!memory) {
    memory = device_.allocate(std::ssize(content));
    device_.upload(memory.get(), content.data(), std::ssize(content));
  }
  return reinterpret_cast<const Entry*>(memory.get());
}

Tasks TaskWriter::take() { return std::exchange(tasks_, {}); }

AttentionInputs TaskWriter::attention_inputs(const PlacedBuffer& q, const PlacedBuffer& k,
                                             const PlacedBuffer& v) {
  return {.q = q.view(),
          .k = k.view(),
          .v = v.view(),
          .group_size = workload_.group_size(),
          .scale = scale_,
          .key_rows = table(visible_key_rows(workload_.mask, q.buffer.tokens, k.buffer.tokens))};
}

void TaskWriter::attend(const PlacedBuffer& q, const PlacedBuffer& k, const PlacedBuffer& v,
                        const PlacedBuffer& o, const PlacedBuffer& lse) {
  if (q.buffer.elements() == 0) return;
  add(ForwardArguments{attention_inputs(q, k, v), o.view(), lse.view()});
}

void TaskWriter::attend_backward(const AttendBackward& operation,
                                 const std::function<PlacedBuffer(const Buffer&)>& place) {
  if (operation.q.elements() == 0 && operation.k.elements() == 0) return;
  add(BackwardArguments{
      .inputs = attention_inputs(place(operation.q), place(operation.k), place(operation.v)),
      .query_rows =
          table(visible_query_rows(workload_.mask, operation.q.tokens, operation.k.tokens)),
      .d_o = place(operation.d_o).view(),
      .lse = place(operation.lse).view(),
      .delta = place(operation.delta).view(),
      .dq = place(operation.dq).view(),
      .dk = place(operation.dk).view(),
      .dv = place(operation.dv).view()});
}

RowPairs TaskWriter::pair_rows(const Buffer& from, const Buffer& to) {
  const Buffer common = common_part(from, to);
  if (common.elements() == 0) return {};
  const auto rows_in = [&](const Buffer& buffer) {
    const bool whole = buffer.tokens.size() == common.tokens.size();
    return whole ? nullptr : table(buffer.tokens.rows_of(common.tokens));
  };
  return {common.tokens.size(), rows_in(from), rows_in(to)};
}

void TaskWriter::copy(const PlacedBuffer& from, const PlacedBuffer& to) {
  const RowPairs rows = pair_rows(from.buffer, to.buffer);
  if (rows.count > 0) add(CopyKernel{{from.view(), to.view(), rows}});
}

void TaskWriter::accumulate(const PlacedBuffer& from, const PlacedBuffer& to) {
  const RowPairs rows = pair_rows(from.buffer, to.buffer);
  if (rows.count > 0) add(AccumulateKernel{{from.view(), to.view(), rows}});
}

void TaskWriter::merge(const PlacedBuffer& from_o, const PlacedBuffer& from_lse,
                       const PlacedBuffer& to_o, const PlacedBuffer& to_lse) {
  const RowPairs rows = pair_rows(from_o.buffer, to_o.buffer);
  if (rows.count == 0) return;
  add(MergeArguments{from_o.view(), from_lse.view(), to_o.view(), to_lse.view(), rows});
}

void TaskWriter::exchange(ExchangeTask exchange) {
  const auto is_empty = [](const Message& message) { return message.bytes == 0; };
  std::erase_if(exchange.sends, is_empty);
  std::erase_if(exchange.receives, is_empty);
  if (!exchange.sends.empty() || !exchange.receives.empty()) add(std::move(exchange));
}

}  // namespace attn2d
