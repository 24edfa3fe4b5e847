attn2d_test(
  engine
  SOURCES closed_forms_test.cpp folding_test.cpp jobs_test.cpp platform_test.cpp refusals_test.cpp
  LIBRARIES attn2d::sim)
