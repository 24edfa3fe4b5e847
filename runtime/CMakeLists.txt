find_package(MPI REQUIRED COMPONENTS C)

attn2d_library(runtime
  SOURCES check.cpp collective_tasks.cpp commands.cpp cpu_backend.cpp cpu_program.cpp
          executor.cpp host_streams.cpp
          input_folder.cpp inputs.cpp job.cpp memory_plan.cpp mpi_world.cpp npy.cpp output_folder.cpp
          outputs.cpp probe.cpp probe_command.cpp probe_gemm.cpp probe_schedules.cpp record.cpp
          run.cpp run_command.cpp run_report.cpp tasks.cpp world.cpp thread_world.cpp
  PUBLIC attn2d::cli attn2d::kernels attn2d::schedule Threads::Threads
  PRIVATE MPI::MPI_C)
# Only MPI's C interface is used.
target_compile_definitions(attn2d_runtime PRIVATE OMPI_SKIP_MPICXX MPICH_SKIP_MPICXX)

add_executable(attn2drun main.cpp)
target_link_libraries(attn2drun PRIVATE attn2d::runtime)

add_subdirectory(cuda)
if(TARGET attn2d_runtime_cuda)
  target_link_libraries(attn2drun PRIVATE attn2d_runtime_cuda)
  target_compile_definitions(attn2drun PRIVATE ATTN2D_HAS_CUDA_BACKEND)
endif()
