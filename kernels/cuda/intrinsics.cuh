#pragma once

// The one seam between the kernels and what runs them. The tests name an emulated header here and
// compile the same kernels with the host compiler.
#ifdef ATTN2D_EMULATED_INTRINSICS
#include ATTN2D_EMULATED_INTRINSICS
#else
#include "attn2d/kernels/cuda/ptx.cuh"
#endif
