target_sources(attn2d_sim PRIVATE layouts.cpp megatron.cpp plan_report.cpp planner.cpp search.cpp)
