attn2d_test(topologies SOURCES topology_file_test.cpp LIBRARIES attn2d::topologies)
