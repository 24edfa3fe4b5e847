attn2d_library(schedule SOURCES mask.cpp token_set.cpp PUBLIC attn2d::support)
