#pragma once

#include <cstdint>

namespace attn2d {

/// What this process may still allocate: the least that the system, its control group and its
/// address-space limit leave.
std::int64_t available_host_bytes();

/// The cores for one of `local_ranks` ranks on this machine; at least 1.
int cores_per_rank(int local_ranks);

}  // namespace attn2d
