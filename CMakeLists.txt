cmake_minimum_required(VERSION 3.22)
project(attn2d VERSION 0.1.0 LANGUAGES C CXX
        DESCRIPTION "Predicts and runs long-context attention split across GPUs")

option(ATTN2D_TESTS "Build the tests" OFF)
option(ATTN2D_BENCHMARKS "Build the benchmarks" OFF)
option(ATTN2D_SANITIZE "Build with AddressSanitizer and UndefinedBehaviorSanitizer" OFF)
option(ATTN2D_WERROR "Treat compiler warnings as errors" OFF)

include(GNUInstallDirs)
include(cmake/compiler.cmake)
include(cmake/targets.cmake)

find_package(fmt REQUIRED)
find_package(Threads REQUIRED)

foreach(folder support schedule models topologies kernels cli sim runtime)
  add_subdirectory(${folder})
endforeach()
# Python's extension module links these two.
foreach(library attn2d_support attn2d_schedule)
  target_compile_options(${library} PRIVATE -fPIC -fno-semantic-interposition)
endforeach()

include(cmake/install.cmake)

if(ATTN2D_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()
if(ATTN2D_BENCHMARKS)
  add_subdirectory(benchmarks)
endif()
