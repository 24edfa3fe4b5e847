# attn2d._core, where the chosen Python has nanobind and its own headers.
execute_process(COMMAND ${Python3_EXECUTABLE} -m nanobind --cmake_dir OUTPUT_VARIABLE nanobind_folder
                OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
if(nanobind_folder)
  set(Python_EXECUTABLE ${Python3_EXECUTABLE})
  find_package(Python 3.10 QUIET COMPONENTS Interpreter Development.Module)
endif()
if(NOT Python_FOUND)
  message(STATUS "attn2d._core: not built, because ${Python3_EXECUTABLE} lacks nanobind or Python.h")
  return()
endif()
include(${nanobind_folder}/nanobind-config.cmake)

file(GLOB sources CONFIGURE_DEPENDS *.cpp)
nanobind_add_module(attn2d_core NB_SUPPRESS_WARNINGS ${sources})
target_link_libraries(attn2d_core PRIVATE attn2d::schedule)
set_target_properties(attn2d_core PROPERTIES OUTPUT_NAME _core LIBRARY_OUTPUT_DIRECTORY ${package})
# nanobind's own sources are not ours to lint, or to hold to our warnings.
set_target_properties(nanobind-static PROPERTIES EXPORT_COMPILE_COMMANDS OFF)
target_compile_options(nanobind-static PRIVATE -w)
add_dependencies(attn2d_python attn2d_core)
