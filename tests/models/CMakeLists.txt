attn2d_test(models SOURCES catalog_test.cpp hf_config_test.cpp LIBRARIES attn2d::models)
target_compile_definitions(models_test PRIVATE
  ATTN2D_SAMPLE_CONFIGS="${PROJECT_SOURCE_DIR}/../shared/hf-configs")
