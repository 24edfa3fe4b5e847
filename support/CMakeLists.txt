attn2d_library(support SOURCES names.cpp PUBLIC fmt::fmt)
