#pragma once

#include <cstdint>

namespace attn2d {

enum class DataType : std::uint8_t { kBf16, kFp16, kFp32 };

constexpr int element_bytes(DataType type) { return type == DataType::kFp32 ? 4 : 2; }

constexpr const char* name_of(DataType type) {
  if (type == DataType::kFp32) return "fp32";
  return type == DataType::kBf16 ? "bf16" : "fp16";
}

}  // namespace attn2d
