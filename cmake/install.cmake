# What `cmake --install` lays down, and the packages that CPack makes of it.
include(CMakePackageConfigHelpers)

install(TARGETS ${attn2d_programs})
if(TARGET attn2dplot)
  install(PROGRAMS ${CMAKE_RUNTIME_OUTPUT_DIRECTORY}/attn2dplot TYPE BIN)
endif()

# What it takes to define, verify, simulate and execute an algorithm.
set(public_headers
    cli/command cli/flags cli/trace
    runtime/cpu_program
    schedule/algorithms/parts/gathered_attention schedule/algorithms/parts/head_axis
    schedule/algorithms/parts/head_chunks schedule/algorithms/parts/layouts
    schedule/algorithms/parts/local_attention schedule/algorithms/parts/ring_attention
    schedule/builder schedule/counters schedule/program schedule/registry schedule/verifier
    schedule/lower/calls schedule/lower/operand schedule/lower/rank_plan
    schedule/lower/token_pairs schedule/program/ordering
    schedule/program/block schedule/program/buffer schedule/program/data_type
    schedule/program/operation schedule/program/options schedule/program/steps
    schedule/program/workload
    schedule/tokens/mask schedule/tokens/tile schedule/tokens/token_set
    sim/commands/commands sim/engine/simulate
    support/arithmetic support/errors support/files
    topologies/reader topologies/topology)
foreach(header IN LISTS public_headers)
  cmake_path(GET header PARENT_PATH folder)
  string(REGEX MATCH "^[a-z]+" library ${header})
  if(library IN_LIST attn2d_folders)
    install(FILES ${header}.hpp DESTINATION ${CMAKE_INSTALL_INCLUDEDIR}/attn2d/${folder})
  endif()
endforeach()

set(package_folder ${CMAKE_INSTALL_LIBDIR}/cmake/attn2d)
list(TRANSFORM attn2d_folders PREPEND attn2d_ OUTPUT_VARIABLE libraries)
if(attn2d_with_simulator)
  list(APPEND libraries attn2d_planner attn2d_questions)
endif()
install(TARGETS ${libraries} EXPORT attn2d-targets)
install(EXPORT attn2d-targets NAMESPACE attn2d:: DESTINATION ${package_folder})
write_basic_package_version_file(attn2d-config-version.cmake COMPATIBILITY AnyNewerVersion)
configure_file(cmake/attn2d-config.cmake . @ONLY)
install(FILES ${PROJECT_BINARY_DIR}/attn2d-config.cmake
              ${PROJECT_BINARY_DIR}/attn2d-config-version.cmake
        DESTINATION ${package_folder})

file(GLOB root_documents CONFIGURE_DEPENDS *.md *.cff)
install(FILES ${root_documents} TYPE DOC)
install(DIRECTORY docs examples TYPE DOC PATTERN build EXCLUDE PATTERN __pycache__ EXCLUDE)

set(CPACK_VERBATIM_VARIABLES ON)
set(CPACK_GENERATOR DEB)
set(CPACK_STRIP_FILES ON)
set(CPACK_PACKAGE_VENDOR "The attn2d project")
set(CPACK_PACKAGE_CONTACT "The attn2d project" CACHE STRING "The Debian package's maintainer")
set(CPACK_PACKAGE_DESCRIPTION
    "attn2dsim predicts how ways to split attention perform on a cluster,
attn2drun executes them, and attn2dplot draws the results. Static libraries,
headers and a CMake package are included, for adding algorithms.")

# dpkg-shlibdeps adds the shared libraries. CUDA is never among them: its runtime is linked
# statically, and NCCL and cuBLAS are loaded on first use.
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PACKAGE_SECTION science)
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
set(CPACK_DEBIAN_PACKAGE_CONTROL_STRICT_PERMISSION ON)
set(CPACK_DEBIAN_PACKAGE_DEPENDS "python3 (>= 3.10), python3-matplotlib (>= 3.6)")
set(CPACK_DEBIAN_PACKAGE_RECOMMENDS openmpi-bin)
set(CPACK_DEBIAN_PACKAGE_SUGGESTS
    "cmake, g++, pkg-config, libfmt-dev, libtomlplusplus-dev, libsimgrid-dev, libhwy-dev, \
libopenmpi-dev, libcsv-dev")

# The patterns see whole paths, so they are tied to the checkout, which may lie under a "build".
set(CPACK_SOURCE_GENERATOR TGZ)
set(CPACK_SOURCE_PACKAGE_FILE_NAME ${PROJECT_NAME}-${PROJECT_VERSION})
string(REGEX REPLACE "[][+.*?^$()|\\]" "\\\\\\0" root "${PROJECT_SOURCE_DIR}")
string(REGEX REPLACE "[][+.*?^$()|\\]" "\\\\\\0" build "${PROJECT_BINARY_DIR}")
set(CPACK_SOURCE_IGNORE_FILES
    "^${build}(/|$)"
    "^${root}/(examples/[^/]+/)?(build[^/]*|dist)(/|$)"
    "^${root}/(.*/)?(\\.git|\\.venv|\\.[a-z]+_cache|__pycache__|_CPack_Packages)(/|$)"
    "^${root}/[^/]*\\.(deb|tar\\.gz)$")
include(CPack)
