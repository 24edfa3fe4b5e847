target_sources(attn2d_sim PRIVATE jobs.cpp)
