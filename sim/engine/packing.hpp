#pragma once

#include <cstring>
#include <string>
#include <string_view>
#include <type_traits>
#include <vector>

#include "attn2d/sim/engine/simulate.hpp"
#include "attn2d/support/errors.hpp"

// Carries values from a job to its parent (jobs.hpp). Both are the same program, so this is no
// file format. A type that is not plain data lists its fields in an overload of `fields_of`.
namespace attn2d {

void fields_of(LinkUse& link, auto&& visit) {
  visit(link.name, link.bytes, link.utilisation, link.between_nodes);
}

void fields_of(TraceEvent& event, auto&& visit) {
  visit(event.rank, event.stream, event.pass, event.label, event.start_s, event.end_s,
        event.sent_bytes);
}

void fields_of(Prediction& prediction, auto&& visit) {
  visit(prediction.forward_s, prediction.backward_s, prediction.compute_s,
        prediction.exposed_comm_s, prediction.bottleneck, prediction.links, prediction.timeline,
        prediction.folding, prediction.rank_compute_s, prediction.forward_host,
        prediction.backward_host);
}

template <typename Value>
void pack_into(std::string& bytes, Value& value) {
  if constexpr (std::is_trivially_copyable_v<Value>) {
    bytes.append(reinterpret_cast<const char*>(&value), sizeof value);
  } else if constexpr (requires { value.resize(0); }) {
    std::size_t size = value.size();
    pack_into(bytes, size);
    for (auto& element : value) pack_into(bytes, element);
  } else {
    fields_of(value, [&](auto&... fields) { (pack_into(bytes, fields), ...); });
  }
}

template <typename Value>
void unpack_from(std::string_view& bytes, Value& value) {
  if constexpr (std::is_trivially_copyable_v<Value>) {
    if (bytes.size() < sizeof value) throw RunError("a child process sent a truncated result");
    std::memcpy(&value, bytes.data(), sizeof value);
    bytes.remove_prefix(sizeof value);
  } else if constexpr (requires { value.resize(0); }) {
    std::size_t size = 0;
    unpack_from(bytes, size);
    value.resize(size);
    for (auto& element : value) unpack_from(bytes, element);
  } else {
    fields_of(value, [&](auto&... fields) { (unpack_from(bytes, fields), ...); });
  }
}

template <typename Value>
std::string pack(Value value) {
  std::string bytes;
  pack_into(bytes, value);
  return bytes;
}

template <typename Value>
Value unpack(std::string_view bytes) {
  Value value{};
  unpack_from(bytes, value);
  return value;
}

}  // namespace attn2d
