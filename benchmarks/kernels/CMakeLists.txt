find_package(hwy REQUIRED)

add_executable(kernels_benchmark attention.cpp fma_peak.cpp)
set_target_properties(kernels_benchmark PROPERTIES
                      RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/benchmarks)
target_include_directories(kernels_benchmark PRIVATE ${CMAKE_CURRENT_SOURCE_DIR})
target_link_libraries(kernels_benchmark PRIVATE attn2d::kernels benchmark::benchmark_main fmt::fmt
                                                hwy::hwy)
set_source_files_properties(fma_peak.cpp PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)
