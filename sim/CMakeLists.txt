find_package(Eigen3 REQUIRED NO_MODULE)
find_package(nlohmann_json REQUIRED)
find_package(PkgConfig REQUIRED)
pkg_check_modules(SIMGRID REQUIRED IMPORTED_TARGET GLOBAL simgrid>=3.32)

file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cpp)
list(FILTER sources EXCLUDE REGEX "/main\\.cpp$")
attn2d_library(sim
  SOURCES ${sources}
  PUBLIC attn2d::cli attn2d::models attn2d::schedule attn2d::support attn2d::topologies
  PRIVATE PkgConfig::SIMGRID $<BUILD_INTERFACE:Eigen3::Eigen>
          $<BUILD_INTERFACE:nlohmann_json::nlohmann_json>)

add_executable(attn2dsim main.cpp)
target_link_libraries(attn2dsim PRIVATE attn2d::sim)
