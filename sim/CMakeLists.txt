attn2d_library(sim PUBLIC attn2d::schedule attn2d::support)
foreach(folder models topologies cli)
  if(TARGET attn2d_${folder})
    target_link_libraries(attn2d_sim PUBLIC attn2d::${folder})
  endif()
endforeach()

foreach(folder cost engine step measurements calibrate plan export commands)
  if(EXISTS ${CMAKE_CURRENT_SOURCE_DIR}/${folder}/CMakeLists.txt)
    add_subdirectory(${folder})
  endif()
endforeach()

# Until a subfolder brings the first source.
get_target_property(sim_sources attn2d_sim SOURCES)
if(NOT sim_sources)
  target_sources(attn2d_sim PRIVATE ${PROJECT_SOURCE_DIR}/support/names.cpp)
endif()
