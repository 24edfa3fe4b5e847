# Finds the libraries, and decides what this build has. Each part builds without the others' needs.
#   attn2d_with_simulator, attn2d_with_runtime, attn2d_with_mpi    whether the part is built
#   <build>/left-out.txt                                           what is not, and why
set(ATTN2D_SIMULATOR AUTO CACHE STRING "Build attn2dsim: AUTO (if its libraries are found), ON or OFF")
set(ATTN2D_RUNTIME AUTO CACHE STRING "Build attn2drun: AUTO (if its libraries are found), ON or OFF")
set(ATTN2D_MPI AUTO CACHE STRING "Let attn2drun span processes: AUTO (if MPI is found), ON or OFF")

file(WRITE ${PROJECT_BINARY_DIR}/left-out.txt "")
function(attn2d_leave_out what reason)
  message(STATUS "${what}: not built, because ${reason}")
  file(APPEND ${PROJECT_BINARY_DIR}/left-out.txt "Left out: ${what}, because ${reason}\n")
endfunction()

# Adds a library, by its name and its Debian package, to the list `lacking` unless it was `found`.
macro(attn2d_need lacking found name)
  if(NOT ${found})
    list(APPEND ${lacking} "${name}")
  endif()
endmacro()

# Sets attn2d_with_<part>. What a part that was asked for lacks goes to the list `indispensable`.
function(attn2d_decide part what lacking)
  string(TOUPPER "ATTN2D_${part}" setting)
  string(TOUPPER "${${setting}}" wanted)
  set(attn2d_with_${part} OFF PARENT_SCOPE)
  if(NOT wanted)
    attn2d_leave_out("${what}" "${setting} is OFF")
  elseif(NOT lacking)
    set(attn2d_with_${part} ON PARENT_SCOPE)
  elseif(wanted STREQUAL "AUTO")
    list(JOIN lacking ", " names)
    attn2d_leave_out("${what}" "these were not found: ${names}")
  else()
    set(indispensable ${indispensable} ${lacking} PARENT_SCOPE)
  endif()
endfunction()

find_package(Threads REQUIRED)
find_package(fmt QUIET)
find_package(CLI11 QUIET)
find_package(nlohmann_json QUIET)
find_package(Eigen3 QUIET NO_MODULE)
attn2d_need(indispensable fmt_FOUND "fmt (libfmt-dev)")
attn2d_need(indispensable CLI11_FOUND "CLI11 (libcli11-dev)")
attn2d_need(indispensable nlohmann_json_FOUND "nlohmann/json (nlohmann-json3-dev)")
attn2d_need(indispensable Eigen3_FOUND "Eigen (libeigen3-dev)")

find_package(tomlplusplus QUIET)
find_package(PkgConfig QUIET)
if(PKG_CONFIG_FOUND)
  pkg_check_modules(SIMGRID QUIET IMPORTED_TARGET simgrid>=3.30)
endif()
# SimGrid's headers include Boost's.
find_path(ATTN2D_BOOST_INCLUDE_DIR boost/intrusive_ptr.hpp HINTS ${SIMGRID_INCLUDE_DIRS})
attn2d_need(for_simulator PKG_CONFIG_FOUND "pkg-config")
attn2d_need(for_simulator SIMGRID_FOUND "SimGrid 3.30 or later (libsimgrid-dev)")
attn2d_need(for_simulator ATTN2D_BOOST_INCLUDE_DIR "Boost's headers (libboost-dev)")
attn2d_need(for_simulator tomlplusplus_FOUND "toml++ (libtomlplusplus-dev)")
attn2d_decide(simulator attn2dsim "${for_simulator}")

find_package(hwy QUIET)
attn2d_need(for_runtime hwy_FOUND "Highway (libhwy-dev)")
attn2d_decide(runtime attn2drun "${for_runtime}")

set(attn2d_with_mpi OFF)
if(attn2d_with_runtime)
  if(ATTN2D_MPI)
    find_package(MPI QUIET COMPONENTS C)
  endif()
  attn2d_need(for_mpi MPI_C_FOUND "MPI (libopenmpi-dev)")
  attn2d_decide(mpi "attn2drun's MPI transport" "${for_mpi}")
endif()

if(NOT attn2d_with_simulator AND NOT attn2d_with_runtime)
  list(APPEND indispensable ${for_simulator} ${for_runtime})
endif()
if(indispensable)
  list(REMOVE_DUPLICATES indispensable)
  list(JOIN indispensable "\n  " names)
  message(FATAL_ERROR "attn2d needs these, which were not found:\n  ${names}\n"
                      "Install the Debian or Ubuntu packages in brackets, or name the folder "
                      "where you have the libraries in CMAKE_PREFIX_PATH.")
endif()
