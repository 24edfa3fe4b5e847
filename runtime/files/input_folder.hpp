#pragma once

#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "attn2d/cli/workload_flags.hpp"
#include "attn2d/runtime/execute/inputs.hpp"
#include "attn2d/runtime/files/npy.hpp"
#include "attn2d/runtime/files/tensor_layout.hpp"

namespace attn2d {

/// q.npy, k.npy, v.npy and, in training, do.npy. The files are mapped, so a rank reads only its own
/// rows.
class InputFolder {
 public:
  /// Throws InputError for a missing or damaged file, and for shapes that do not fit together.
  /// Without a `layout` it is bshd, and shapes that plainly have another are refused too.
  InputFolder(const std::string& folder, const WorkloadFlags& flags,
              const std::optional<TensorLayout>& layout);

  const std::vector<std::string>& warnings() const { return warnings_; }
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

  File open(const std::string& path, Tensor tensor) const;
  /// Why the shapes make no workload in this layout; empty if they do.
  std::string misfit(const TensorLayout& layout) const;
  void doubt_default_layout();

  TensorLayout layout_;
  std::int64_t cached_;
  std::map<Tensor, File> files_;
  std::vector<std::string> warnings_;
};

/// As in "dq.npy".
std::string npy_path(const std::string& folder, Tensor tensor);

}  // namespace attn2d
