#pragma once

#include <span>
#include <string_view>

namespace attn2d {

/// A preset that cmake/embed.cmake compiled in.
struct EmbeddedFile {
  std::string_view name;  ///< without folder and extension
  std::string_view text;
};
using EmbeddedFiles = std::span<const EmbeddedFile>;

}  // namespace attn2d
