#pragma once

#include <cstdint>
#include <cstdlib>
#include <string_view>

#include "attn2d/support/errors.hpp"

namespace attn2d {

/// Each target defines this. Any input may be refused with an InputError, and in no other way.
void fuzz_one(std::string_view input);

inline void require(bool truth) {
  if (!truth) std::abort();
}

}  // namespace attn2d

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  try {
    attn2d::fuzz_one({reinterpret_cast<const char*>(data), size});
  } catch (const attn2d::InputError& error) {
    attn2d::require(*error.what() != '\0');
  }
  return 0;
}
