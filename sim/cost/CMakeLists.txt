target_sources(attn2d_sim PRIVATE fabric.cpp flows.cpp kernel_cost.cpp network.cpp)
