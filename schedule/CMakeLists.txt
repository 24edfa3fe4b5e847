file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cpp)
attn2d_library(schedule SOURCES ${sources} PUBLIC attn2d::support)
