attn2d_test(calibrate SOURCES calibration_test.cpp LIBRARIES attn2d::sim)
