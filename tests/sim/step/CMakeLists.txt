attn2d_test(step SOURCES memory_test.cpp monotonic_test.cpp settings_test.cpp time_test.cpp
            LIBRARIES attn2d::sim)
