#include "attn2d/schedule/program/operation.hpp"

#include <fmt/core.h>

#include <array>

namespace attn2d {
namespace {

void append_tensor_name(std::string& label, const Buffer& buffer) {
  const std::string name = std::string(" ") + name_of(buffer.tensor);
  if ((label + ' ').find(name + ' ') == std::string::npos) label += name;
}

std::string naming(std::string label, const Buffers& buffers) {
  for (const Buffer& buffer : buffers) append_tensor_name(label, buffer);
  return label;
}

std::string describe_transfers(const Exchange& exchange) {
  std::string text;
  for (const Transfer& send : exchange.sends) {
    text += fmt::format("; {} to rank {}", to_string(send.buffer), send.peer);
  }
  for (const Transfer& receive : exchange.receives) {
    text += fmt::format("; {} from rank {}", to_string(receive.buffer), receive.peer);
  }
  return text.empty() ? text : text.substr(1);
}

}  // namespace

void for_each_buffer(const Operation& operation,
                     const std::function<void(const Buffer&, Access)>& visit) {
  const auto reads = [&](const auto&... buffers) { (visit(buffers, Access::kRead), ...); };
  const auto writes = [&](const auto&... buffers) { (visit(buffers, Access::kWrite), ...); };
  const auto if_any = [&](const Buffer& buffer, Access access) {
    if (buffer.exists()) visit(buffer, access);
  };
  std::visit(Overloaded{
                 [&](const Attend& op) {
                   reads(op.q, op.k);
                   if_any(op.v, Access::kRead);
                   if_any(op.index, Access::kRead);
                   writes(op.o, op.lse);
                 },
                 [&](const AttendBackward& op) {
                   reads(op.q, op.k);
                   if_any(op.v, Access::kRead);
                   reads(op.d_o, op.lse, op.delta);
                   writes(op.dq, op.dk);
                   if_any(op.dv, Access::kWrite);
                 },
                 [&](const RowDot& op) {
                   reads(op.o, op.d_o);
                   writes(op.delta);
                 },
                 [&](const Merge& op) {
                   reads(op.from_o, op.from_lse);
                   writes(op.to_o, op.to_lse);
                 },
                 [&](const Clear& op) { writes(op.buffer); },
                 [&](const Exchange& op) {
                   for (const Transfer& send : op.sends) reads(send.buffer);
                   for (const Transfer& receive : op.receives) writes(receive.buffer);
                 },
                 [&](const Collective& op) {
                   for (const Buffer& input : op.inputs) reads(input);
                   for (const Buffer& output : op.outputs) writes(output);
                 },
                 [&](const auto& copy_or_accumulate) {
                   reads(copy_or_accumulate.from);
                   writes(copy_or_accumulate.to);
                 },
             },
             operation.action);
}

const char* name_of(Stream stream) {
  constexpr std::array kNames{"compute", "communication", "side"};
  return kNames.at(static_cast<std::size_t>(stream));
}

const char* name_of(CollectiveKind kind) {
  constexpr std::array kNames{"all-gather", "reduce-scatter", "all-reduce", "all-to-all"};
  return kNames.at(static_cast<std::size_t>(kind));
}

std::string label_of(const Operation& operation) {
  return std::visit(Overloaded{
                        [](const Attend&) { return std::string("attend"); },
                        [](const AttendBackward&) { return std::string("attend backward"); },
                        [](const RowDot&) { return std::string("row dot"); },
                        [](const Merge&) { return std::string("merge"); },
                        [](const Accumulate& op) { return naming("accumulate", {op.to}); },
                        [](const Copy& op) { return naming("copy", {op.to}); },
                        [](const Clear& op) { return naming("clear", {op.buffer}); },
                        [](const Exchange& op) {
                          std::string label = "send/receive";
                          for (const Transfer& send : op.sends)
                            append_tensor_name(label, send.buffer);
                          for (const Transfer& receive : op.receives)
                            append_tensor_name(label, receive.buffer);
                          return label;
                        },
                        [](const Collective& op) { return naming(name_of(op.kind), op.inputs); },
                    },
                    operation.action);
}

std::string to_string(const Operation& operation) {
  std::string text = label_of(operation);
  if (const auto* exchange = std::get_if<Exchange>(&operation.action)) {
    return text + ':' + describe_transfers(*exchange);
  }
  if (const auto* collective = std::get_if<Collective>(&operation.action)) {
    const RankGroup& group = collective->group;
    text += fmt::format(" over ranks {}..{}", group.first, group.rank(group.size - 1));
    if (group.stride != 1) text += fmt::format(" by {}", group.stride);
  }
  std::string reads;
  std::string writes;
  for_each_buffer(operation, [&](const Buffer& buffer, Access access) {
    (access == Access::kRead ? reads : writes) += ' ' + to_string(buffer);
  });
  return fmt::format("{}:{} ->{}", text, reads, writes);
}

}  // namespace attn2d
