find_package(tomlplusplus REQUIRED)
include(${PROJECT_SOURCE_DIR}/cmake/embed.cmake)

attn2d_library(topologies
               SOURCES fields.cpp gpus.cpp kernels.cpp provenance.cpp reader.cpp toml_values.cpp
                       writer.cpp
               PUBLIC attn2d::support PRIVATE tomlplusplus::tomlplusplus)
attn2d_embed(attn2d_topologies topology_presets presets/*.toml)
attn2d_embed(attn2d_topologies known_gpus_file gpus.toml)
