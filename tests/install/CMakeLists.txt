# Packages this build, and uses the package from elsewhere. Sanitized libraries link only into
# sanitized programs, and other build types keep the paths of their sources on purpose.
if(ATTN2D_SANITIZE OR NOT CMAKE_BUILD_TYPE STREQUAL "Release")
  return()
endif()
find_package(Python3 REQUIRED COMPONENTS Interpreter)

add_test(NAME install.package
         COMMAND Python3::Interpreter -B ${CMAKE_CURRENT_SOURCE_DIR}/test_package.py --verbose)
set_tests_properties(install.package PROPERTIES
  ENVIRONMENT "ATTN2D_BUILD=${PROJECT_BINARY_DIR};CXX=${CMAKE_CXX_COMPILER}"
  LABELS install SKIP_REGULAR_EXPRESSION "Ran 0 tests" TIMEOUT 900)
