# What a wheel holds besides the package's Python files, which scikit-build-core adds.
if(NOT TARGET attn2d_core)
  message(FATAL_ERROR "attn2d needs Python's headers (python3-dev) and nanobind")
endif()
install(TARGETS attn2d_core DESTINATION attn2d)
install(TARGETS ${attn2d_programs} DESTINATION attn2d/bin)
# Libraries outside the system's folders are found again after installation.
set_target_properties(attn2d_core ${attn2d_programs} PROPERTIES INSTALL_RPATH_USE_LINK_PATH ON)
