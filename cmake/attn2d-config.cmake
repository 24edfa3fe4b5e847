# find_package(attn2d [COMPONENTS schedule sim runtime])
#
# Each component is the target attn2d::<component>; the default is all that were built. The libraries
# are static, so what they link must be found here, but only for the components asked for.
include(CMakeFindDependencyMacro)

set(attn2d_built_components "@attn2d_folders@")
list(FILTER attn2d_built_components INCLUDE REGEX "^(schedule|sim|runtime)$")
if(NOT attn2d_FIND_COMPONENTS)
  set(attn2d_FIND_COMPONENTS ${attn2d_built_components})
endif()
foreach(attn2d_component IN LISTS attn2d_FIND_COMPONENTS)
  if(NOT attn2d_component IN_LIST attn2d_built_components)
    set(attn2d_FOUND FALSE)
    set(attn2d_NOT_FOUND_MESSAGE
        "unknown component '${attn2d_component}'; this copy has: ${attn2d_built_components}")
    return()
  endif()
endforeach()

find_dependency(fmt)
find_dependency(Threads)

if(sim IN_LIST attn2d_FIND_COMPONENTS)
  find_dependency(tomlplusplus)
  find_dependency(PkgConfig)
  pkg_check_modules(SIMGRID QUIET IMPORTED_TARGET simgrid>=3.30)
  if(NOT SIMGRID_FOUND)
    set(attn2d_FOUND FALSE)
    set(attn2d_NOT_FOUND_MESSAGE "attn2d::sim needs SimGrid 3.30 or later (libsimgrid-dev)")
    return()
  endif()
endif()

if(runtime IN_LIST attn2d_FIND_COMPONENTS)
  if("@attn2d_with_mpi@" STREQUAL "ON")
    # FindMPI offers MPI's C interface only to projects that have enabled C.
    enable_language(C)
    find_dependency(MPI COMPONENTS C)
  endif()
  find_dependency(hwy)
endif()

include(${CMAKE_CURRENT_LIST_DIR}/attn2d-targets.cmake)
foreach(attn2d_component IN LISTS attn2d_FIND_COMPONENTS)
  set(attn2d_${attn2d_component}_FOUND TRUE)
endforeach()
