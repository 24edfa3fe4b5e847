# The built programs, used as a person or a script would use them.
find_package(Python3 REQUIRED COMPONENTS Interpreter)

file(GLOB program_suites CONFIGURE_DEPENDS test_*.py)
foreach(suite IN LISTS program_suites)
  cmake_path(GET suite STEM name)
  add_test(NAME programs.${name} COMMAND Python3::Interpreter -B ${suite} --verbose)
  set_tests_properties(programs.${name} PROPERTIES
    ENVIRONMENT ATTN2D_BIN=${CMAKE_RUNTIME_OUTPUT_DIRECTORY} LABELS programs TIMEOUT 600)
endforeach()
