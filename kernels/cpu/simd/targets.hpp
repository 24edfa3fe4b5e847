#pragma once

// Include before Highway. It leaves AVX-512, AVX2, NEON and the portable fallback: every further
// target costs compile time, and register tiles need vectors of a size known when compiling.
#define HWY_DISABLED_TARGETS \
  (HWY_SSSE3 | HWY_SSE4 | HWY_AVX3_DL | HWY_SVE | HWY_SVE2 | HWY_SVE_256 | HWY_SVE2_128 | HWY_RVV)
