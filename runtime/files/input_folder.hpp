#pragma once

#include <map>
#include <memory>
#include <string>

#include "attn2d/cli/workload_flags.hpp"
#include "attn2d/runtime/execute/inputs.hpp"
#include "attn2d/runtime/files/npy.hpp"

namespace attn2d {

/// q.npy, k.npy, v.npy and, in training, do.npy, each [batch, seq, heads, dim]. The files are
/// mapped, so a rank reads only its own rows.
class InputFolder {
 public:
  /// Throws InputError for a missing or damaged file, and for shapes that do not fit together.
  InputFolder(const std::string& folder, bool training);

  /// Sets the flags that give the shape. One that is set otherwise already is an InputError.
  void set_shape(WorkloadFlags& flags) const;
  /// Must not outlive the folder. A value that is not finite as `type` is an InputError.
  InputSource source(DataType type) const;

 private:
  struct File {
    std::string path;
    std::shared_ptr<const char> mapping;
    NpyArray array;
  };

  static File open(const std::string& path, Tensor tensor);
  void require_same_length(Tensor tensor, Tensor other, std::initializer_list<int> axes) const;

  std::map<Tensor, File> files_;
};

/// As in "dq.npy".
std::string npy_path(const std::string& folder, Tensor tensor);

}  // namespace attn2d
