foreach(name accuracy speed)
  add_executable(engine_${name} ${name}.cpp)
  set_target_properties(engine_${name} PROPERTIES RUNTIME_OUTPUT_DIRECTORY
                                                  ${PROJECT_BINARY_DIR}/benchmarks)
  target_link_libraries(engine_${name} PRIVATE attn2d::sim fmt::fmt)
endforeach()
