find_package(Boost REQUIRED COMPONENTS context)

add_library(cuda_emulator STATIC emulator/device_memory.cpp emulator/grid.cpp emulator/kernels.cpp
                                 emulator/warp.cpp)
target_include_directories(cuda_emulator PUBLIC ${PROJECT_SOURCE_DIR}/tests)
target_compile_definitions(cuda_emulator
                           PRIVATE ATTN2D_EMULATED_INTRINSICS="cuda/emulator/intrinsics.hpp")
target_compile_options(cuda_emulator PRIVATE -Wno-unknown-pragmas)
# The emulated tensor core takes most of the time, and is not what the sanitizers should examine.
set_source_files_properties(emulator/warp.cpp PROPERTIES COMPILE_OPTIONS "-O2;-fno-sanitize=all")
target_link_libraries(cuda_emulator PUBLIC attn2d::kernels fmt::fmt PRIVATE Boost::context)

attn2d_test(cuda_kernels LABEL cuda-emulated
  SOURCES attention_test.cpp elementwise_test.cpp emulator_test.cpp sharded_attention.cpp
  LIBRARIES cuda_emulator)

# Lists tests that this build cannot run as skipped, with the reason.
function(skip_cuda_tests name reason)
  add_test(NAME ${name} COMMAND ${CMAKE_COMMAND} -E echo "skipped: ${reason}")
  set_tests_properties(${name} PROPERTIES SKIP_REGULAR_EXPRESSION "skipped" LABELS cuda-build)
endfunction()

if(TARGET attn2d_cuda_host)
  attn2d_test(cuda_backend LABEL cuda-emulated
    SOURCES algorithms_test.cpp backend_test.cpp double/assumptions.cpp double/cublas.cpp
            double/cuda_runtime.cpp double/cudnn.cpp double/machine.cpp double/nccl.cpp
            double/transfers.cpp
    LIBRARIES attn2d_cuda_host cuda_emulator)
else()
  skip_cuda_tests(CudaBackend.NeedsTheCudaAndNcclHeaders "the double implements their functions")
endif()

if(NOT TARGET attn2d_runtime_cuda)
  skip_cuda_tests(CudaBuild.NeedsNvcc "the CUDA back end is not part of this build")
  return()
endif()

attn2d_test(cuda_build LABEL cuda-build SOURCES build_test.cpp
            LIBRARIES attn2d_runtime_cuda attn2d_cuda_headers fmt::fmt)
add_library(decoy_nccl MODULE double/decoy_nccl.cpp)
set_target_properties(decoy_nccl PROPERTIES OUTPUT_NAME nccl SUFFIX .so.2
                      LIBRARY_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR}/decoy)
set_target_properties(cuda_build_test PROPERTIES BUILD_RPATH ${CMAKE_CURRENT_BINARY_DIR}/decoy)
add_dependencies(cuda_build_test decoy_nccl)
list(JOIN ATTN2D_CUDA_TARGETS "," architectures)
target_compile_definitions(cuda_build_test PRIVATE ATTN2D_ARCHITECTURES=${architectures}
                           ATTN2D_PTXAS_LOGS="$<TARGET_PROPERTY:attn2d_kernels_cuda,BINARY_DIR>")

if(TARGET attn2d_cudnn_headers AND EXISTS "${CUDA_cuda_driver_LIBRARY}")
  attn2d_test(cudnn LABEL cuda-build SOURCES cudnn_test.cpp
              LIBRARIES attn2d_runtime_cuda attn2d_cuda_headers fmt::fmt)
  # cuDNN's libraries load only beside a driver, for which the toolkit's stub will do.
  file(MAKE_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR}/driver)
  file(CREATE_LINK ${CUDA_cuda_driver_LIBRARY} ${CMAKE_CURRENT_BINARY_DIR}/driver/libcuda.so.1 SYMBOLIC)
  set_target_properties(cudnn_test PROPERTIES BUILD_RPATH ${CMAKE_CURRENT_BINARY_DIR}/driver)
  target_link_options(cudnn_test PRIVATE LINKER:--no-as-needed ${CUDA_cuda_driver_LIBRARY}
    LINKER:--wrap=cudaGetDevice,--wrap=cudaGetDeviceProperties,--wrap=cudaGetDeviceProperties_v2)
else()
  skip_cuda_tests(RealCudnn.NeedsCudnn "cuDNN, its frontend or the driver's stub was not found")
endif()

# attn2drun opens its libraries late. Linking them outright proves that they have every symbol.
add_executable(attn2drun_linked ${PROJECT_SOURCE_DIR}/runtime/main.cpp)
set_target_properties(attn2drun_linked PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests)
target_compile_definitions(attn2drun_linked PRIVATE $<TARGET_PROPERTY:attn2drun,COMPILE_DEFINITIONS>)
target_link_libraries(attn2drun_linked PRIVATE attn2d_cuda_host attn2d_cudnn attn2d_kernels_cuda
  ${NCCL_LIBRARY} ${CUDA_cublas_LIBRARY} $<$<TARGET_EXISTS:attn2d_cudnn_headers>:${CUDNN_LIBRARY}>)

foreach(program attn2drun attn2drun_linked)
  add_test(NAME CudaBuild.RunsWithoutAGpu/${program}
           COMMAND ${CMAKE_COMMAND} -DPROGRAM=$<TARGET_FILE:${program}>
                   -P ${CMAKE_CURRENT_SOURCE_DIR}/without_gpu.cmake)
  set_tests_properties(CudaBuild.RunsWithoutAGpu/${program} PROPERTIES LABELS cuda-build)
endforeach()
