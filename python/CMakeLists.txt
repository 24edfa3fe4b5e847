find_package(Python3 COMPONENTS Interpreter)
if(NOT Python3_FOUND)
  attn2d_leave_out("attn2dplot and the Python package" "no Python 3 was found")
  return()
endif()

# The package as pip lays it down, made of links, for PYTHONPATH=<build>/python.
set(package ${CMAKE_CURRENT_BINARY_DIR}/attn2d)
file(MAKE_DIRECTORY ${package})
file(GLOB entries CONFIGURE_DEPENDS RELATIVE ${CMAKE_CURRENT_SOURCE_DIR}/attn2d
     attn2d/[a-z]* attn2d/_*.py attn2d/_*.pyi)
foreach(entry IN LISTS entries)
  file(CREATE_LINK ${CMAKE_CURRENT_SOURCE_DIR}/attn2d/${entry} ${package}/${entry} SYMBOLIC)
endforeach()
file(CREATE_LINK ${CMAKE_RUNTIME_OUTPUT_DIRECTORY} ${package}/bin SYMBOLIC)
add_custom_target(attn2d_python)
add_dependencies(attn2d_python ${attn2d_programs})
add_subdirectory(bindings)

# attn2dplot is one file, a Python zip application, so that it runs wherever it is copied.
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
