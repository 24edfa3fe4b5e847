attn2d_test(cli SOURCES command_test.cpp output_test.cpp LIBRARIES attn2d::cli)
