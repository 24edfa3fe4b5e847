# attn2dplot is Python, so a sanitized build has nothing to add.
if(ATTN2D_SANITIZE)
  return()
endif()
find_package(Python3 REQUIRED COMPONENTS Interpreter)

# The tests import attn2dplot, which saves starting matplotlib for each picture.
execute_process(COMMAND ${Python3_EXECUTABLE} -c "import matplotlib"
                RESULT_VARIABLE lacks_matplotlib ERROR_QUIET)
set(python $<IF:$<BOOL:${lacks_matplotlib}>,/usr/bin/python3,${Python3_EXECUTABLE}>)

file(GLOB plot_suites CONFIGURE_DEPENDS test_*.py)
foreach(suite IN LISTS plot_suites)
  cmake_path(GET suite STEM name)
  add_test(NAME plots.${name} COMMAND ${python} -B ${suite} --verbose)
  set_tests_properties(plots.${name} PROPERTIES
    ENVIRONMENT ATTN2D_BIN=${CMAKE_RUNTIME_OUTPUT_DIRECTORY} LABELS plots TIMEOUT 600)
endforeach()
