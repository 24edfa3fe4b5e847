attn2d_test(runtime
  SOURCES algorithms_test.cpp arena_test.cpp check_test.cpp hard_cases_test.cpp npy_test.cpp
          world_test.cpp
  LIBRARIES attn2d::runtime)

if(NOT attn2d_with_mpi)
  attn2d_skipped_test(runtime.mpi "this build has no MPI")
  return()
endif()
add_executable(runtime_mpi_test mpi_test.cpp)
set_target_properties(runtime_mpi_test PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests)
target_compile_options(runtime_mpi_test PRIVATE -O0)
target_include_directories(runtime_mpi_test PRIVATE ${PROJECT_SOURCE_DIR}/tests)
target_link_libraries(runtime_mpi_test PRIVATE attn2d::runtime GTest::gtest)
add_test(NAME runtime.mpi
         COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/mpirun.sh -np 16 $<TARGET_FILE:runtime_mpi_test>)
set_tests_properties(runtime.mpi PROPERTIES LABELS runtime TIMEOUT 600)
