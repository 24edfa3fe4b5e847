include(${PROJECT_SOURCE_DIR}/cmake/embed.cmake)

attn2d_library(models
  SOURCES catalog.cpp config.cpp hf_config.cpp layer_pattern.cpp model.cpp weights.cpp
  PUBLIC attn2d::schedule)
attn2d_embed(attn2d_models model_presets presets/*.json)
