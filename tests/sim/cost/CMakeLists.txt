attn2d_test(cost SOURCES kernel_cost_test.cpp mechanisms_test.cpp network_test.cpp LIBRARIES attn2d::sim)
