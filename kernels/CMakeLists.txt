attn2d_library(kernels
  SOURCES cpu/backward.cpp cpu/blocking.cpp cpu/decode.cpp cpu/elementwise.cpp cpu/forward.cpp
          cpu/gemm.cpp cpu/rows.cpp cpu/scratch.cpp cpu/simd/primitives.cpp cpu/thread_pool.cpp
          reference/reference.cpp
  PUBLIC attn2d::schedule Threads::Threads
  PRIVATE $<BUILD_INTERFACE:Eigen3::Eigen> hwy::hwy)
# Highway includes this file again for each instruction set.
set_source_files_properties(cpu/simd/primitives.cpp PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)

add_subdirectory(cuda)
