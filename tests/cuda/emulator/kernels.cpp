// The very files that nvcc compiles.
#include "attn2d/kernels/cuda/backward.cu"
#include "attn2d/kernels/cuda/elementwise.cu"
#include "attn2d/kernels/cuda/forward.cu"
