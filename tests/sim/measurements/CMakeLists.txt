attn2d_test(measurements SOURCES nccl_log_test.cpp LIBRARIES attn2d::sim)
target_compile_definitions(measurements_test PRIVATE
  ATTN2D_SAMPLE_LOGS="${PROJECT_SOURCE_DIR}/../shared/measurements/nccl")
