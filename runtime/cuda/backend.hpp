#pragma once

#include "attn2d/runtime/backend.hpp"

namespace attn2d {

/// Kernels on NVIDIA GPUs, one for each rank, and transfers by NCCL. Call it before starting
/// threads: it sets a default in the environment for NCCL.
BackendKind cuda_backend();

}  // namespace attn2d
