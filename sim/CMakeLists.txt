find_package(tomlplusplus REQUIRED)
include(${PROJECT_SOURCE_DIR}/cmake/embed.cmake)

file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cpp)
list(FILTER sources EXCLUDE REGEX "/main\\.cpp$")
attn2d_library(sim
  SOURCES ${sources}
  PUBLIC attn2d::cli attn2d::models attn2d::schedule attn2d::support attn2d::topologies
  PRIVATE PkgConfig::SIMGRID tomlplusplus::tomlplusplus $<BUILD_INTERFACE:Eigen3::Eigen>
          $<BUILD_INTERFACE:nlohmann_json::nlohmann_json> ${ATTN2D_CSV_LIBRARY})
attn2d_embed(attn2d_sim framework_presets step/frameworks/*.toml)
target_include_directories(attn2d_sim SYSTEM PRIVATE ${ATTN2D_BOOST_INCLUDE_DIR} ${ATTN2D_CSV_INCLUDE_DIR})

add_executable(attn2dsim main.cpp)
target_link_libraries(attn2dsim PRIVATE attn2d::sim)
