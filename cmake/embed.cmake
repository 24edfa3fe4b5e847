include_guard()

# attn2d_embed(<target> <function> <glob>)
#
# Compiles the text files that match <glob> into <target>, sorted by name. The target declares
#   namespace attn2d { EmbeddedFiles <function>(); }
# with the types of "attn2d/support/embedded.hpp".
function(attn2d_embed target function glob)
  file(GLOB files CONFIGURE_DEPENDS ${glob})
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${files})
  set(entries "")
  foreach(path IN LISTS files)
    cmake_path(GET path STEM LAST_ONLY name)
    file(READ ${path} text)
    string(APPEND entries "      {\"${name}\", R\"embedded(${text})embedded\"},\n")
  endforeach()

  set(source ${CMAKE_CURRENT_BINARY_DIR}/${function}.cpp)
  file(CONFIGURE OUTPUT ${source} @ONLY CONTENT [[
// Written by cmake/embed.cmake.
#include "attn2d/support/embedded.hpp"

namespace attn2d {

EmbeddedFiles @function@() {
  static constexpr EmbeddedFile kFiles[] = {
@entries@  };
  return kFiles;
}

}  // namespace attn2d
]])
  target_sources(${target} PRIVATE ${source})
endfunction()
