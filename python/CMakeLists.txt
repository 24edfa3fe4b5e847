# attn2dplot is one file, a Python zip application, so that it runs wherever it is copied.
find_package(Python3 COMPONENTS Interpreter)
if(NOT Python3_FOUND)
  message(STATUS "attn2dplot: not built, because no Python 3 was found")
  return()
endif()

set(stage ${CMAKE_CURRENT_BINARY_DIR}/archive)
file(MAKE_DIRECTORY ${stage}/attn2d)
file(GLOB_RECURSE modules CONFIGURE_DEPENDS RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} attn2d/plot/*.py)
configure_file(plot_launcher.py ${stage}/__main__.py @ONLY)
file(TOUCH ${stage}/attn2d/__init__.py)
set(staged ${stage}/__main__.py)
foreach(module IN LISTS modules)
  configure_file(${module} ${stage}/${module} COPYONLY)
  list(APPEND staged ${stage}/${module})
endforeach()

set(program ${CMAKE_RUNTIME_OUTPUT_DIRECTORY}/attn2dplot)
add_custom_command(
  OUTPUT ${program}
  COMMAND Python3::Interpreter -m zipapp ${stage} --python "/usr/bin/env python3" --output ${program}
  COMMAND chmod a+x ${program}
  DEPENDS ${staged}
  COMMENT "Packing attn2dplot"
  VERBATIM)
add_custom_target(attn2dplot ALL DEPENDS ${program})
install(PROGRAMS ${program} TYPE BIN)
