# Finds CUDA and NCCL, and sets:
#   attn2d_cuda_headers   a target, if their headers were found: all that the emulated tests need
#   ATTN2D_CUDA_TARGETS   the architectures that nvcc builds for; empty without the back end
#   attn2d_cudnn_headers  a target, if the back end is built, and cuDNN and its frontend were found
# CUDAToolkit_ROOT, NCCL_ROOT, CUDNN_ROOT and CUDNN_FRONTEND_ROOT say where to look, and CUDAHOSTCXX
# names nvcc's host compiler.
include_guard(GLOBAL)

set(ATTN2D_CUDA AUTO CACHE STRING "Build the CUDA back end: AUTO (where there is a GPU), ON or OFF")
set_property(CACHE ATTN2D_CUDA PROPERTY STRINGS AUTO ON OFF)
set(ATTN2D_CUDA_ARCHITECTURES "80;90;100" CACHE STRING
    "GPU architectures to build for, as far as nvcc knows them")

find_package(CUDAToolkit QUIET)
set(nccl_hints ${NCCL_ROOT} $ENV{NCCL_ROOT} $ENV{NCCL_HOME} ${CUDAToolkit_LIBRARY_DIR}/..)
find_path(NCCL_INCLUDE_DIR nccl.h HINTS ${nccl_hints} PATH_SUFFIXES include)
find_library(NCCL_LIBRARY NAMES nccl libnccl.so.2 HINTS ${nccl_hints} PATH_SUFFIXES lib lib64)

set(ATTN2D_NVCC ${CUDAToolkit_NVCC_EXECUTABLE} -std=c++17 -O2 --expt-relaxed-constexpr)
if(NOT DEFINED ENV{CUDAHOSTCXX})
  list(APPEND ATTN2D_NVCC -ccbin ${CMAKE_CXX_COMPILER})
else()
  list(APPEND ATTN2D_NVCC -ccbin $ENV{CUDAHOSTCXX})
endif()
set(ATTN2D_NVCC ${ATTN2D_NVCC} CACHE INTERNAL "")

# Sets `result` to what is missing for the host code, or to nothing.
function(attn2d_missing_cuda_parts result)
  set(${result} "" PARENT_SCOPE)
  if(NOT CUDAToolkit_FOUND OR CUDAToolkit_VERSION VERSION_LESS 11.8)
    set(${result} "no CUDA Toolkit 11.8 or later was found (set CUDAToolkit_ROOT)" PARENT_SCOPE)
  elseif(NOT TARGET CUDA::cublas)
    set(${result} "the CUDA Toolkit has no cuBLAS" PARENT_SCOPE)
  elseif(NOT NCCL_INCLUDE_DIR OR NOT NCCL_LIBRARY)
    set(${result} "NCCL was not found (set NCCL_ROOT)" PARENT_SCOPE)
  else()
    file(STRINGS ${NCCL_INCLUDE_DIR}/nccl.h has_deadlines REGEX ncclCommFinalize)
    if(NOT has_deadlines)
      set(${result} "NCCL is older than 2.14 (set NCCL_ROOT)" PARENT_SCOPE)
    endif()
  endif()
endfunction()

# Sets `result` to the wanted architectures that nvcc knows, and `problem` if it cannot build any.
function(attn2d_query_nvcc result problem)
  execute_process(COMMAND ${CUDAToolkit_NVCC_EXECUTABLE} --list-gpu-code OUTPUT_VARIABLE known)
  set(usable "")
  foreach(architecture IN LISTS ATTN2D_CUDA_ARCHITECTURES)
    if(architecture GREATER_EQUAL 80 AND known MATCHES "sm_${architecture}\n")
      list(APPEND usable ${architecture})
    else()
      message(STATUS "CUDA back end: sm_${architecture} is left out: too old, or unknown to nvcc")
    endif()
  endforeach()
  # Preprocessing is enough for nvcc to refuse a host compiler that is too new for it.
  execute_process(COMMAND ${ATTN2D_NVCC} -x cu -E /dev/null
                  RESULT_VARIABLE failed OUTPUT_QUIET ERROR_VARIABLE complaint)
  if(failed)
    set(${problem} "nvcc does not work with this host compiler (set CUDAHOSTCXX): ${complaint}"
        PARENT_SCOPE)
  elseif(NOT usable)
    set(${problem} "nothing in ATTN2D_CUDA_ARCHITECTURES can be built" PARENT_SCOPE)
  else()
    set(${result} ${usable} PARENT_SCOPE)
  endif()
endfunction()

attn2d_missing_cuda_parts(obstacle)
if(NOT obstacle)
  add_library(attn2d_cuda_headers INTERFACE IMPORTED GLOBAL)
  target_include_directories(attn2d_cuda_headers INTERFACE ${NCCL_INCLUDE_DIR}
                                                           ${CUDAToolkit_INCLUDE_DIRS})
endif()

# The driver's device files; the last is that of Windows' Linux subsystem.
file(GLOB gpus /dev/nvidia[0-9]* /proc/driver/nvidia/gpus/* /dev/dxg)
set(architectures "")
string(TOUPPER "${ATTN2D_CUDA}" wanted)
if(NOT wanted)
  set(obstacle "ATTN2D_CUDA is OFF")
elseif(wanted STREQUAL "AUTO" AND NOT gpus)
  set(obstacle "this machine has no GPU (-DATTN2D_CUDA=ON builds it all the same)")
elseif(NOT obstacle)
  attn2d_query_nvcc(architectures obstacle)
endif()
set(ATTN2D_CUDA_TARGETS "${architectures}" CACHE INTERNAL "")

if(NOT obstacle)
  message(STATUS "CUDA back end: CUDA ${CUDAToolkit_VERSION}, architectures ${architectures}")
elseif(wanted AND NOT wanted STREQUAL "AUTO")
  message(FATAL_ERROR "ATTN2D_CUDA is ${ATTN2D_CUDA}, but ${obstacle}")
else()
  attn2d_leave_out("attn2drun's CUDA back end" "${obstacle}")
endif()

option(ATTN2D_CUDNN "Let the CUDA back end run cuDNN's attention, where cuDNN is found" ON)
if(obstacle OR NOT ATTN2D_CUDNN)
  return()
endif()
set(cudnn_hints ${CUDNN_ROOT} $ENV{CUDNN_ROOT} ${CUDAToolkit_LIBRARY_DIR}/..)
find_path(CUDNN_INCLUDE_DIR cudnn_graph.h HINTS ${cudnn_hints} PATH_SUFFIXES include)
find_library(CUDNN_LIBRARY NAMES libcudnn.so.9 HINTS ${cudnn_hints} PATH_SUFFIXES lib lib64)
find_path(CUDNN_FRONTEND_INCLUDE_DIR cudnn_frontend.h PATH_SUFFIXES include
          HINTS ${CUDNN_FRONTEND_ROOT} $ENV{CUDNN_FRONTEND_ROOT}
                $ENV{XDG_CACHE_HOME}/attn2d/cudnn-frontend $ENV{HOME}/.cache/attn2d/cudnn-frontend)
if(NOT CUDNN_INCLUDE_DIR OR NOT CUDNN_LIBRARY)
  attn2d_leave_out("cuDNN in attn2drun" "cuDNN 9 was not found (set CUDNN_ROOT)")
elseif(NOT CUDNN_FRONTEND_INCLUDE_DIR)
  attn2d_leave_out("cuDNN in attn2drun"
                   "cudnn_frontend.h was not found (run scripts/install-cudnn-frontend)")
else()
  add_library(attn2d_cudnn_headers INTERFACE IMPORTED GLOBAL)
  target_include_directories(attn2d_cudnn_headers INTERFACE ${CUDNN_INCLUDE_DIR}
                             ${CUDNN_FRONTEND_INCLUDE_DIR} ${CUDAToolkit_INCLUDE_DIRS})
endif()
