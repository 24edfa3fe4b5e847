find_package(CLI11 REQUIRED)
find_package(nlohmann_json REQUIRED)

attn2d_library(cli
  SOURCES command.cpp console.cpp flags.cpp help.cpp report.cpp spellings.cpp table.cpp trace.cpp
          trace_arrows.cpp value.cpp workload_flags.cpp
  PUBLIC attn2d::models attn2d::schedule attn2d::support
  PRIVATE $<BUILD_INTERFACE:CLI11::CLI11> $<BUILD_INTERFACE:nlohmann_json::nlohmann_json>)
target_compile_definitions(attn2d_cli PRIVATE ATTN2D_VERSION="${PROJECT_VERSION}")
