target_sources(attn2d_sim PRIVATE description.cpp layout.cpp options.cpp parts.cpp pipeline.cpp
                                  simulation_cache.cpp step.cpp)
