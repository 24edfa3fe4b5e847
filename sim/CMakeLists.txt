find_package(tomlplusplus REQUIRED)
include(${PROJECT_SOURCE_DIR}/cmake/embed.cmake)

# The cost model, the step and the search, without SimGrid, flags or forks.
file(GLOB_RECURSE sources CONFIGURE_DEPENDS
     cost/*.cpp engine/*.cpp launch/*.cpp packs/*.cpp plan/*.cpp scenario/*.cpp step/*.cpp)
attn2d_library(planner
  SOURCES ${sources}
  PUBLIC attn2d::cli attn2d::models attn2d::schedule attn2d::support attn2d::topologies
  PRIVATE Threads::Threads tomlplusplus::tomlplusplus ${ATTN2D_CSV_LIBRARY}
          $<BUILD_INTERFACE:Eigen3::Eigen>)
attn2d_embed(attn2d_planner framework_presets step/frameworks/*.toml)
target_include_directories(attn2d_planner SYSTEM PRIVATE ${ATTN2D_CSV_INCLUDE_DIR})

# The commands that Python has too, with their flags and reports.
file(GLOB questions CONFIGURE_DEPENDS
     commands/compare.cpp commands/plan.cpp commands/sweep.cpp commands/*/*.cpp)
attn2d_library(questions SOURCES ${questions} PUBLIC attn2d::planner)

# All of attn2dsim.
file(GLOB_RECURSE sources CONFIGURE_DEPENDS
     calibrate/*.cpp commands/*.cpp export/*.cpp measurements/*.cpp simgrid/*.cpp)
list(REMOVE_ITEM sources ${questions})
attn2d_library(sim
  SOURCES ${sources}
  PUBLIC attn2d::questions
  PRIVATE PkgConfig::SIMGRID tomlplusplus::tomlplusplus $<BUILD_INTERFACE:Eigen3::Eigen>)
target_include_directories(attn2d_sim SYSTEM PRIVATE ${ATTN2D_BOOST_INCLUDE_DIR})
# The planner's reference to it is weak, which would not draw it out of the archive.
target_link_options(attn2d_sim INTERFACE LINKER:--undefined=attn2d_fork_simgrid_server)

add_executable(attn2dsim main.cpp)
target_link_libraries(attn2dsim PRIVATE attn2d::sim)
