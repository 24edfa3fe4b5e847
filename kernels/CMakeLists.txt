find_package(Eigen3 REQUIRED NO_MODULE)
find_package(hwy REQUIRED)

attn2d_library(kernels
  SOURCES cpu/thread_pool.cpp
  PUBLIC attn2d::schedule Threads::Threads
  PRIVATE $<BUILD_INTERFACE:Eigen3::Eigen> hwy::hwy)

if(EXISTS ${CMAKE_CURRENT_SOURCE_DIR}/cuda/CMakeLists.txt)
  add_subdirectory(cuda)
endif()
