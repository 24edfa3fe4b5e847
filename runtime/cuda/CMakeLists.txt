if(NOT TARGET attn2d_cuda_headers)
  return()
endif()

# The host code alone: the tests link it to a double of CUDA and NCCL, with no need of nvcc.
add_library(attn2d_cuda_host OBJECT EXCLUDE_FROM_ALL backend.cpp copy_transport.cpp cuda_device.cpp
            gemm.cpp nccl_transport.cpp self_test.cpp streams.cpp)
target_link_libraries(attn2d_cuda_host PUBLIC attn2d::runtime attn2d_cuda_headers fmt::fmt
                                              ${CMAKE_DL_LIBS})

if(NOT TARGET attn2d_kernels_cuda)
  return()
endif()

cmake_path(GET NCCL_LIBRARY PARENT_PATH nccl_folder)
cmake_path(GET CUDA_cublas_LIBRARY PARENT_PATH cublas_folder)
add_library(attn2d_runtime_cuda STATIC lazy_libraries.cpp)
target_compile_definitions(attn2d_runtime_cuda PRIVATE ATTN2D_NCCL_FOLDER="${nccl_folder}"
                                                       ATTN2D_CUBLAS_FOLDER="${cublas_folder}")
target_link_libraries(attn2d_runtime_cuda PUBLIC attn2d::runtime
                                          PRIVATE attn2d_cuda_host attn2d_cudnn attn2d_kernels_cuda)
if(TARGET attn2d_cudnn_headers)
  cmake_path(GET CUDNN_LIBRARY PARENT_PATH cudnn_folder)
  target_compile_definitions(attn2d_runtime_cuda PRIVATE ATTN2D_CUDNN_FOLDER="${cudnn_folder}")
  target_link_libraries(attn2d_runtime_cuda PRIVATE attn2d_cudnn_headers)
endif()
