attn2d_test(support SOURCES files_test.cpp text_test.cpp units_test.cpp LIBRARIES attn2d::support)
