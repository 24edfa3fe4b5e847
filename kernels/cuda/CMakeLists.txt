include(${PROJECT_SOURCE_DIR}/cmake/cuda.cmake)
if(NOT ATTN2D_CUDA_TARGETS)
  return()
endif()

# The kernels use only sm_80 instructions, so one PTX serves every architecture and later GPUs.
list(TRANSFORM ATTN2D_CUDA_TARGETS PREPEND sm_ OUTPUT_VARIABLE machine_codes)
list(JOIN machine_codes "," machine_codes)
set(flags -arch=compute_80 -code=${machine_codes},compute_80 --threads 0 --resource-usage
          -Xfatbin=-compress-all -Xcompiler=-fPIC)
foreach(folder kernels schedule support)
  list(APPEND flags -I${PROJECT_BINARY_DIR}/include/${folder})
endforeach()
if(ATTN2D_WERROR)
  list(APPEND flags --Werror=all-warnings)
endif()

# nvcc is called directly, not through CMake's CUDA language, to keep ptxas's report for the tests.
foreach(name backward forward elementwise)
  set(source ${CMAKE_CURRENT_SOURCE_DIR}/${name}.cu)
  set(stem ${CMAKE_CURRENT_BINARY_DIR}/${name})
  set(command ${CMAKE_CUDA_COMPILER_LAUNCHER} ${ATTN2D_NVCC} ${flags} -MD -MF ${stem}.d
              -c ${source} -o ${stem}.o)
  add_custom_command(
    OUTPUT ${stem}.o ${stem}.log
    COMMAND ${CMAKE_COMMAND} "-DCOMMAND=${command}" -DLOG=${stem}.log
            -P ${CMAKE_CURRENT_SOURCE_DIR}/run_logged.cmake
    DEPENDS ${source}
    DEPFILE ${stem}.d
    COMMENT "Building CUDA object ${name}.o for ${machine_codes}"
    VERBATIM)
  list(APPEND objects ${stem}.o)
endforeach()

add_library(attn2d_kernels_cuda STATIC ${objects})
set_target_properties(attn2d_kernels_cuda PROPERTIES LINKER_LANGUAGE CXX)
# The static runtime looks for the driver only when it is first called.
target_link_libraries(attn2d_kernels_cuda PUBLIC CUDA::cudart_static)

add_library(attn2d_cudnn OBJECT)
target_link_libraries(attn2d_cudnn PRIVATE attn2d::kernels)
if(TARGET attn2d_cudnn_headers)
  target_sources(attn2d_cudnn PRIVATE cudnn.cpp)
  target_link_libraries(attn2d_cudnn PRIVATE attn2d_cudnn_headers)
  # The frontend brings a copy of nlohmann/json, which would clash with ours.
  target_compile_definitions(attn2d_cudnn PRIVATE CUDNN_FRONTEND_SKIP_JSON_LIB)
  # Its headers are slow to optimise, and little of them runs in a timed pass.
  target_compile_options(attn2d_cudnn PRIVATE -O1)
else()
  target_sources(attn2d_cudnn PRIVATE without_cudnn.cpp)
endif()
