#pragma once

#include <cstdint>

namespace attn2d {

/// What this process can still allocate: the least that the machine, its control groups and its
/// address-space limit leave.
std::int64_t available_memory_bytes();

/// The cores that this process may run on; at least 1.
int available_cores();

}  // namespace attn2d
