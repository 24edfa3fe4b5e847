file(GLOB command_sources CONFIGURE_DEPENDS *.cpp)
target_sources(attn2d_sim PRIVATE ${command_sources})
