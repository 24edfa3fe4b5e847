find_package(hwy REQUIRED)

attn2d_test(kernels
  SOURCES attention_test.cpp elementwise_test.cpp reference_test.cpp thread_pool_test.cpp
  LIBRARIES attn2d::kernels hwy::hwy)
