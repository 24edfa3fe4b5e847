include(${PROJECT_SOURCE_DIR}/cmake/embed.cmake)

attn2d_library(models
  SOURCES catalog.cpp config.cpp families.cpp formula.cpp hf_config.cpp model.cpp unused_keys.cpp
          weights.cpp
  PUBLIC attn2d::schedule)
attn2d_embed(attn2d_models model_presets presets/*.json)
attn2d_embed(attn2d_models family_files families/*.jsonc)
