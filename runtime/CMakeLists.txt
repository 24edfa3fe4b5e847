find_package(MPI REQUIRED COMPONENTS C)

file(GLOB sources CONFIGURE_DEPENDS world.cpp */*.cpp)
list(FILTER sources EXCLUDE REGEX "/runtime/cuda/[^/]*$")
attn2d_library(runtime
  SOURCES ${sources}
  PUBLIC attn2d::cli attn2d::kernels attn2d::schedule Threads::Threads
  PRIVATE MPI::MPI_C)
# Only MPI's C interface is used.
target_compile_definitions(attn2d_runtime PRIVATE OMPI_SKIP_MPICXX MPICH_SKIP_MPICXX)
target_compile_definitions(attn2d_runtime PRIVATE ATTN2D_VERSION="${PROJECT_VERSION}")

add_executable(attn2drun main.cpp)
target_link_libraries(attn2drun PRIVATE attn2d::runtime)

add_subdirectory(cuda)
if(TARGET attn2d_runtime_cuda)
  target_link_libraries(attn2drun PRIVATE attn2d_runtime_cuda)
  target_compile_definitions(attn2drun PRIVATE ATTN2D_HAS_CUDA_BACKEND)
endif()
