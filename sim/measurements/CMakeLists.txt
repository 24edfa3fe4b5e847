target_sources(attn2d_sim PRIVATE identify.cpp nccl_json.cpp nccl_log.cpp nccl_text.cpp
                                  patterns.cpp)
