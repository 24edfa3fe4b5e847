#include "attn2d/runtime/files/input_folder.hpp"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cmath>
#include <cstring>

#include "attn2d/kernels/cpu/elements.hpp"
#include "attn2d/support/files.hpp"
#include "attn2d/support/names.hpp"
#include "attn2d/support/text.hpp"

namespace attn2d {
namespace {

enum InputAxis : std::uint8_t { kBatchAxis, kSeqAxis, kHeadAxis, kDimAxis };
constexpr std::array kAxisNames = {"batch", "seq", "heads", "dim"};
constexpr std::array<std::int64_t, 4> kAxisLimits = {kMaxBatch, kMaxTokens, kMaxHeads, kMaxHeadDim};

struct Mapping {
  std::shared_ptr<const char> start;
  std::size_t bytes = 0;
};

Mapping map_file(const std::string& path) {
  struct stat status {};
  if (stat(path.c_str(), &status) != 0) throw InputError(std::strerror(errno));
  if (!S_ISREG(status.st_mode)) throw InputError("it is not a regular file");
  if (status.st_size == 0) throw InputError("it is empty");
  const int descriptor = ::open(path.c_str(), O_RDONLY | O_CLOEXEC);
  if (descriptor < 0) throw InputError(std::strerror(errno));
  const auto bytes = static_cast<std::size_t>(status.st_size);
  void* start = mmap(nullptr, bytes, PROT_READ, MAP_PRIVATE, descriptor, 0);
  const int error = errno;
  close(descriptor);
  if (start == MAP_FAILED) throw InputError(std::strerror(error));
  return {{static_cast<const char*>(start), [start, bytes](const char*) { munmap(start, bytes); }},
          bytes};
}

void require_input_shape(const Shape& shape) {
  if (shape.size() != kAxisNames.size()) {
    throw InputError(fmt::format("its shape is {}, but it must be [batch, seq, heads, dim]",
                                 format_shape(shape)));
  }
  for (std::size_t axis = 0; axis < shape.size(); ++axis) {
    if (shape[axis] >= 1 && shape[axis] <= kAxisLimits[axis]) continue;
    throw InputError(
        fmt::format("its shape {} is read as [batch, seq, heads, dim], and {} must be 1 to {}",
                    format_shape(shape), kAxisNames[axis], kAxisLimits[axis]));
  }
}

}  // namespace

std::string npy_path(const std::string& folder, Tensor tensor) {
  return fmt::format("{}{}{}.npy", folder, folder.ends_with('/') ? "" : "/",
                     tensor == Tensor::kLse ? "lse" : lowercase(name_of(tensor)));
}

InputFolder::File InputFolder::open(const std::string& path, Tensor tensor) {
  try {
    if (tensor == Tensor::kDO && !path_exists(path)) {
      throw InputError("it is missing; add it, or give --pass forward");
    }
    const Mapping mapping = map_file(path);
    File file{path, mapping.start, NpyArray({mapping.start.get(), mapping.bytes})};
    require_input_shape(file.array.shape());
    return file;
  } catch (const InputError& error) {
    throw InputError(fmt::format("cannot read {}: {}", printable(path), error.what()));
  }
}

InputFolder::InputFolder(const std::string& folder, bool training) {
  if (!is_folder(folder)) {
    throw InputError(
        fmt::format("--input: {} is not a folder; give the one that holds q.npy, k.npy and v.npy",
                    quote(folder)));
  }
  for (const Tensor tensor : {Tensor::kQ, Tensor::kK, Tensor::kV, Tensor::kDO}) {
    if (tensor == Tensor::kDO && !training) continue;
    files_.emplace(tensor, open(npy_path(folder, tensor), tensor));
  }
  require_same_length(Tensor::kK, Tensor::kQ, {kBatchAxis, kSeqAxis, kDimAxis});
  require_same_length(Tensor::kV, Tensor::kK, {kBatchAxis, kSeqAxis, kHeadAxis});
  if (training) {
    require_same_length(Tensor::kDO, Tensor::kQ, {kBatchAxis, kSeqAxis, kHeadAxis});
    require_same_length(Tensor::kDO, Tensor::kV, {kDimAxis});
  }
}

void InputFolder::require_same_length(Tensor tensor, Tensor other,
                                      std::initializer_list<int> axes) const {
  const File& file = files_.at(tensor);
  const File& model = files_.at(other);
  for (const int axis : axes) {
    if (file.array.shape()[axis] == model.array.shape()[axis]) continue;
    throw InputError(fmt::format(
        "{} has shape {} and {} has {}; they are [batch, seq, heads, dim] and must agree on {}",
        printable(file.path), format_shape(file.array.shape()), printable(model.path),
        format_shape(model.array.shape()), kAxisNames[axis]));
  }
}

void InputFolder::set_shape(WorkloadFlags& flags) const {
  const auto set = [this](auto& flag, const char* name, Tensor tensor, InputAxis axis) {
    const File& file = files_.at(tensor);
    const std::int64_t length = file.array.shape()[axis];
    if (flag && *flag != length) {
      throw InputError(fmt::format("{} is {}, but {} has shape {}; leave the flag out", name, *flag,
                                   printable(file.path), format_shape(file.array.shape())));
    }
    flag = length;
  };
  set(flags.batch, "--batch", Tensor::kQ, kBatchAxis);
  set(flags.seq, "--seq", Tensor::kQ, kSeqAxis);
  set(flags.heads, "--heads", Tensor::kQ, kHeadAxis);
  set(flags.head_dim, "--head-dim", Tensor::kQ, kDimAxis);
  set(flags.kv_heads, "--kv-heads", Tensor::kK, kHeadAxis);
  set(flags.v_head_dim, "--v-head-dim", Tensor::kV, kDimAxis);
}

InputSource InputFolder::source(DataType type) const {
  return [this, type](Tensor tensor, reference::RowAddress address, std::span<float> row) {
    const File& file = files_.at(tensor);
    const std::array<std::int64_t, 3> index = {address.batch, address.token, address.head};
    file.array.read_row(index, row);
    // A kernel's tile would spread such a value to rows that the mask shields from it.
    float largest = 0;
    for (const float value : row) {
      if (std::isnan(value) || std::abs(value) > largest) largest = std::abs(value);
    }
    if (std::isfinite(cpu::rounded_to(type, largest))) return;
    throw InputError(fmt::format(
        "{} holds {:g} at batch {}, token {}, head {}, which is not a finite {} number",
        printable(file.path), largest, address.batch, address.token, address.head, name_of(type)));
  };
}

}  // namespace attn2d
