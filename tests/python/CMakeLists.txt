# The Python package, as <build>/python stages it. Python cannot load a sanitized module.
if(ATTN2D_SANITIZE)
  return()
endif()
find_package(Python3 REQUIRED COMPONENTS Interpreter)

# One entry for the files here, and one for each folder: every `import torch` costs seconds.
file(GLOB suites CONFIGURE_DEPENDS RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} */test_*.py)
list(TRANSFORM suites REPLACE "/.*" "")
list(REMOVE_DUPLICATES suites)
file(GLOB package_files CONFIGURE_DEPENDS test_*.py)
foreach(suite package ${suites})
  if(suite STREQUAL "package")
    set(files ${package_files})
  else()
    set(files ${CMAKE_CURRENT_SOURCE_DIR}/${suite})
  endif()
  add_test(NAME python.${suite} COMMAND Python3::Interpreter -B -m pytest ${files})
  set_tests_properties(python.${suite} PROPERTIES
    ENVIRONMENT "ATTN2D_BIN=${CMAKE_RUNTIME_OUTPUT_DIRECTORY};PYTHONPATH=${PROJECT_BINARY_DIR}/python"
    LABELS python TIMEOUT 900)
endforeach()
