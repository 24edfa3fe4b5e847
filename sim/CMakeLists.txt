attn2d_library(sim
  PUBLIC attn2d::cli attn2d::models attn2d::schedule attn2d::support attn2d::topologies)

foreach(folder cost engine step measurements calibrate plan export commands)
  add_subdirectory(${folder})
endforeach()

add_executable(attn2dsim main.cpp)
target_link_libraries(attn2dsim PRIVATE attn2d::sim)
