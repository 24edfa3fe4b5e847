attn2d_library(cli
  SOURCES command.cpp console.cpp flags.cpp help.cpp report.cpp spellings.cpp table.cpp trace.cpp
          trace_arrows.cpp workload_flags.cpp
  PUBLIC attn2d::models attn2d::schedule attn2d::support
  PRIVATE $<BUILD_INTERFACE:CLI11::CLI11>)
target_compile_definitions(attn2d_cli PRIVATE ATTN2D_VERSION="${PROJECT_VERSION}")
