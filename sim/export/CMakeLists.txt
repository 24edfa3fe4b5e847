target_sources(attn2d_sim PRIVATE chakra.cpp goal.cpp listing.cpp tasks.cpp)
