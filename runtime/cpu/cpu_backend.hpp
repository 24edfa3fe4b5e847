#pragma once

#include "attn2d/runtime/backend.hpp"

namespace attn2d {

/// Kernels on the CPU, and transfers by the world itself: threads or MPI.
BackendKind cpu_backend();

}  // namespace attn2d
