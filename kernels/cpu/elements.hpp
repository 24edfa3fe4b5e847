#pragma once

#include <cstdint>

#include "attn2d/schedule/program/data_type.hpp"

// Conversions of host memory. Narrowing rounds to nearest, ties to even, as GPUs do, and keeps
// infinities and NaN.
namespace attn2d::cpu {

void to_floats(const void* from, DataType type, std::int64_t count, float* to);
void from_floats(const float* from, std::int64_t count, DataType type, void* to);

inline float load_element(const void* data, DataType type, std::int64_t index) {
  float value = 0;
  to_floats(static_cast<const char*>(data) + index * element_bytes(type), type, 1, &value);
  return value;
}

inline void store_element(void* data, DataType type, std::int64_t index, float value) {
  from_floats(&value, 1, type, static_cast<char*>(data) + index * element_bytes(type));
}

/// The nearest value that `type` can hold.
inline float rounded_to(DataType type, float value) {
  float storage = 0;
  store_element(&storage, type, 0, value);
  return load_element(&storage, type, 0);
}

}  // namespace attn2d::cpu
