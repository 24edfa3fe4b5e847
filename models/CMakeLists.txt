attn2d_library(models
  SOURCES model.cpp weights.cpp
  PUBLIC attn2d::schedule
  PRIVATE fmt::fmt)
