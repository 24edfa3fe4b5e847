# attn2d_library(<name> SOURCES ... [PUBLIC libs...] [PRIVATE libs...])
#
# Makes attn2d::<name> from the calling directory. Its headers are included as
# "attn2d/<folder>/x.hpp" through a link that only its dependents have on their include path, so an
# include that the architecture forbids fails to build.
function(attn2d_library name)
  cmake_path(GET CMAKE_CURRENT_SOURCE_DIR FILENAME folder)
  cmake_parse_arguments(ARG "" "" "SOURCES;PUBLIC;PRIVATE" ${ARGN})
  set(include_root ${PROJECT_BINARY_DIR}/include/${folder})
  file(MAKE_DIRECTORY ${include_root}/attn2d)
  file(CREATE_LINK ${CMAKE_CURRENT_SOURCE_DIR} ${include_root}/attn2d/${folder} SYMBOLIC)

  add_library(attn2d_${name} STATIC ${ARG_SOURCES})
  add_library(attn2d::${name} ALIAS attn2d_${name})
  set_target_properties(attn2d_${name} PROPERTIES EXPORT_NAME ${name})
  target_compile_features(attn2d_${name} PUBLIC cxx_std_20)
  target_include_directories(attn2d_${name} PUBLIC $<BUILD_INTERFACE:${include_root}>
                                                     $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
  target_link_libraries(attn2d_${name} PUBLIC ${ARG_PUBLIC} PRIVATE ${ARG_PRIVATE})
  # Python's extension module links all the others.
  if(NOT name MATCHES "^(kernels|runtime|sim)$")
    target_compile_options(attn2d_${name} PRIVATE -fPIC -fno-semantic-interposition)
  endif()
  # These read flags and small files, so their speed matters less than the time to compile them.
  if(name MATCHES "^(cli|models|questions|topologies)$")
    target_compile_options(attn2d_${name} PRIVATE $<$<CONFIG:Release>:-O1>)
  endif()
endfunction()

# attn2d_test(<name> SOURCES ... LIBRARIES ... [LABEL label])
#
# A GoogleTest program. Test code is left unoptimised, which halves its compile time.
function(attn2d_test name)
  cmake_parse_arguments(ARG "" "LABEL" "SOURCES;LIBRARIES" ${ARGN})
  if(NOT ARG_LABEL)
    set(ARG_LABEL ${name})
  endif()
  add_executable(${name}_test ${ARG_SOURCES})
  set_target_properties(${name}_test PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests)
  target_compile_options(${name}_test PRIVATE -O0)
  target_include_directories(${name}_test PRIVATE ${PROJECT_SOURCE_DIR}/tests)
  target_link_libraries(${name}_test PRIVATE ${ARG_LIBRARIES} GTest::gmock GTest::gtest_main)
  gtest_discover_tests(${name}_test DISCOVERY_MODE PRE_TEST DISCOVERY_TIMEOUT 60 NO_PRETTY_VALUES
                       PROPERTIES LABELS ${ARG_LABEL} TIMEOUT 600)
endfunction()

# Lists tests that this build cannot run as skipped, with the reason.
function(attn2d_skipped_test name reason)
  add_test(NAME ${name} COMMAND ${CMAKE_COMMAND} -E echo "skipped: ${reason}")
  set_tests_properties(${name} PROPERTIES SKIP_REGULAR_EXPRESSION "skipped")
endfunction()
