attn2d_test(cli SOURCES output_test.cpp LIBRARIES attn2d::cli)
