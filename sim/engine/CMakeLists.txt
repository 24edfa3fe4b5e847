find_package(PkgConfig REQUIRED)
pkg_check_modules(SIMGRID REQUIRED IMPORTED_TARGET GLOBAL simgrid>=3.32)

target_sources(
  attn2d_sim
  PRIVATE analytic.cpp collective_run.cpp engines.cpp fold_plan.cpp graph_builder.cpp jobs.cpp
          limits.cpp link_loads.cpp lowering.cpp messages.cpp platform_file.cpp
          platform_reader.cpp player.cpp representatives.cpp simgrid.cpp simulate.cpp
          survey.cpp symmetry.cpp)
target_link_libraries(attn2d_sim PRIVATE PkgConfig::SIMGRID)
