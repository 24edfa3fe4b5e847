#pragma once

#include <cstring>
#include <string>
#include <string_view>
#include <type_traits>

#include "attn2d/support/errors.hpp"

// Carries values to and from SimGrid's process. Both ends are the same build, so this is no file
// format. A type that is not plain data lists its fields in an overload of `fields_of`.
namespace attn2d {

/// Calls move(data, size) on each piece of memory that holds `value`, in order. A container's size
/// comes first, and the container follows it if `move` changes it.
template <typename Value>
void for_each_piece(Value& value, const auto& move) {
  if constexpr (std::is_trivially_copyable_v<Value>) {
    move(&value, sizeof value);
  } else if constexpr (requires { value.resize(0); }) {
    std::size_t size = value.size();
    move(&size, sizeof size);
    if (size != value.size()) value.resize(size);
    if constexpr (std::is_trivially_copyable_v<typename Value::value_type>) {
      if (size > 0) move(value.data(), size * sizeof value.front());
    } else {
      for (auto& element : value) for_each_piece(element, move);
    }
  } else {
    fields_of(value, [&](auto&... fields) { (for_each_piece(fields, move), ...); });
  }
}

template <typename... Values>
std::string pack(const Values&... values) {
  std::string bytes;
  const auto append = [&](const void* data, std::size_t size) {
    bytes.append(static_cast<const char*>(data), size);
  };
  (for_each_piece(const_cast<Values&>(values), append), ...);
  return bytes;
}

void unpack(std::string_view bytes, auto&... values) {
  const auto take = [&](void* data, std::size_t size) {
    if (bytes.size() < size) throw RunError("SimGrid's process was cut off");
    std::memcpy(data, bytes.data(), size);
    bytes.remove_prefix(size);
  };
  (for_each_piece(values, take), ...);
}

}  // namespace attn2d
