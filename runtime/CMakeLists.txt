file(GLOB sources CONFIGURE_DEPENDS world.cpp */*.cpp)
list(FILTER sources EXCLUDE REGEX "/runtime/cuda/[^/]*$")
list(FILTER sources EXCLUDE REGEX "/(mpi_world|without_mpi)\\.cpp$")
attn2d_library(runtime
  SOURCES ${sources}
  PUBLIC attn2d::cli attn2d::kernels attn2d::schedule Threads::Threads)
if(attn2d_with_mpi)
  set(mpi_source transport/mpi_world.cpp)
  target_link_libraries(attn2d_runtime PRIVATE MPI::MPI_C)
  # Only MPI's C interface is used.
  target_compile_definitions(attn2d_runtime PRIVATE OMPI_SKIP_MPICXX MPICH_SKIP_MPICXX)
else()
  set(mpi_source transport/without_mpi.cpp)
endif()
target_sources(attn2d_runtime PRIVATE ${mpi_source})
# So that a compiler cache can share the rest between builds with and without MPI.
set_source_files_properties(${mpi_source} PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)
target_compile_definitions(attn2d_runtime PRIVATE ATTN2D_VERSION="${PROJECT_VERSION}")

add_executable(attn2drun main.cpp)
target_link_libraries(attn2drun PRIVATE attn2d::runtime)

add_subdirectory(cuda)
if(TARGET attn2d_runtime_cuda)
  target_link_libraries(attn2drun PRIVATE attn2d_runtime_cuda)
  target_compile_definitions(attn2drun PRIVATE ATTN2D_HAS_CUDA_BACKEND)
endif()
