# The Python package, as <build>/python stages it. Python cannot load a sanitized module.
if(ATTN2D_SANITIZE)
  return()
endif()
find_package(Python3 REQUIRED COMPONENTS Interpreter)
execute_process(COMMAND ${Python3_EXECUTABLE} -c "import pytest" RESULT_VARIABLE lacks_pytest
                ERROR_QUIET)
if(lacks_pytest OR NOT TARGET attn2d_core)
  set(reason "${Python3_EXECUTABLE} lacks pytest, nanobind or Python.h")
  if(ATTN2D_WERROR)
    message(FATAL_ERROR ${reason})
  endif()
  attn2d_skipped_test(python.needs_pytest_and_nanobind ${reason})
  return()
endif()

# The frameworks are installed uncompiled. Without a cache, every process would compile PyTorch.
set(environment ATTN2D_BIN=${CMAKE_RUNTIME_OUTPUT_DIRECTORY} PYTHONDONTWRITEBYTECODE=
                PYTHONPATH=${PROJECT_BINARY_DIR}/python:${PROJECT_SOURCE_DIR}/scripts)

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
  # Exit status 5: every file was skipped. The cost starts these long entries first.
  add_test(NAME python.${suite} COMMAND Python3::Interpreter -m pytest ${files})
  set_tests_properties(python.${suite} PROPERTIES ENVIRONMENT "${environment}"
    LABELS python SKIP_RETURN_CODE 5 TIMEOUT 900 COST 100)
endforeach()
