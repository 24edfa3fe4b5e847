#pragma once

#include <gmock/gmock.h>

#include <cstdlib>
#include <filesystem>
#include <string>

#include "attn2d/support/errors.hpp"

namespace attn2d {

/// Matches a callable that throws an InputError with `part` in its message.
inline auto is_refused_with(const std::string& part) {
  return testing::ThrowsMessage<InputError>(testing::HasSubstr(part));
}

/// An empty folder that goes away with this object.
class ScratchFolder {
 public:
  ScratchFolder() : path_(testing::TempDir() + "attn2d-XXXXXX") {
    if (mkdtemp(path_.data()) == nullptr) throw RunError("cannot make a scratch folder");
  }
  ScratchFolder(const ScratchFolder&) = delete;
  ScratchFolder& operator=(const ScratchFolder&) = delete;
  ~ScratchFolder() {
    std::error_code ignored;
    std::filesystem::remove_all(path_, ignored);
  }

  const std::string& path() const { return path_; }
  std::string operator/(const std::string& name) const { return path_ + '/' + name; }

 private:
  std::string path_;
};

}  // namespace attn2d
