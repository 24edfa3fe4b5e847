# find_package(attn2d [COMPONENTS schedule sim runtime])
#
# Each component is the target attn2d::<component>; the default is all three. The libraries are
# static, so what they link must be found here, but only for the components that were asked for.
include(CMakeFindDependencyMacro)

if(NOT attn2d_FIND_COMPONENTS)
  set(attn2d_FIND_COMPONENTS schedule sim runtime)
endif()
foreach(attn2d_component IN LISTS attn2d_FIND_COMPONENTS)
  if(NOT attn2d_component MATCHES "^(schedule|sim|runtime)$")
    set(attn2d_FOUND FALSE)
    set(attn2d_NOT_FOUND_MESSAGE
        "unknown component '${attn2d_component}'; known: schedule, sim, runtime")
    return()
  endif()
endforeach()

find_dependency(fmt)
find_dependency(Threads)

if(sim IN_LIST attn2d_FIND_COMPONENTS)
  find_dependency(tomlplusplus)
  find_dependency(PkgConfig)
  pkg_check_modules(SIMGRID QUIET IMPORTED_TARGET simgrid>=3.32)
  if(NOT SIMGRID_FOUND)
    set(attn2d_FOUND FALSE)
    set(attn2d_NOT_FOUND_MESSAGE "attn2d::sim needs SimGrid 3.32 or later (libsimgrid-dev)")
    return()
  endif()
endif()

if(runtime IN_LIST attn2d_FIND_COMPONENTS)
  # FindMPI offers MPI's C interface only to projects that have enabled C.
  enable_language(C)
  find_dependency(MPI COMPONENTS C)
  find_dependency(hwy)
endif()

include(${CMAKE_CURRENT_LIST_DIR}/attn2d-targets.cmake)
foreach(attn2d_component IN LISTS attn2d_FIND_COMPONENTS)
  set(attn2d_${attn2d_component}_FOUND TRUE)
endforeach()
