file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cpp)
attn2d_library(schedule SOURCES ${sources} PUBLIC attn2d::support)
# Its many small files share their headers, so one translation unit builds several times faster.
set_target_properties(attn2d_schedule PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 16)
