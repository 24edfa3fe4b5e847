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
#include "attn2d/support/units.hpp"

namespace attn2d {
namespace {

constexpr std::array<std::int64_t, 4> kAxisLimits = {kMaxBatch, kMaxTokens, kMaxHeads, kMaxHeadDim};

/// An axis on which two tensors agree.
struct SharedAxis {
  Tensor tensor, other;
  TensorAxis axis;
};
constexpr std::array kSharedAxes = {
    SharedAxis{Tensor::kK, Tensor::kQ, kBatchAxis},  SharedAxis{Tensor::kK, Tensor::kQ, kSeqAxis},
    SharedAxis{Tensor::kK, Tensor::kQ, kDimAxis},    SharedAxis{Tensor::kV, Tensor::kK, kBatchAxis},
    SharedAxis{Tensor::kV, Tensor::kK, kSeqAxis},    SharedAxis{Tensor::kV, Tensor::kK, kHeadAxis},
    SharedAxis{Tensor::kDO, Tensor::kQ, kBatchAxis}, SharedAxis{Tensor::kDO, Tensor::kQ, kSeqAxis},
    SharedAxis{Tensor::kDO, Tensor::kQ, kHeadAxis},  SharedAxis{Tensor::kDO, Tensor::kV, kDimAxis}};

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

std::string layout_advice(const TensorLayout& layout) {
  return fmt::format("if the files are {}, give --input-layout {}", layout.axes(), layout.name);
}

}  // namespace

std::string npy_path(const std::string& folder, Tensor tensor) {
  return fmt::format("{}{}{}.npy", folder, folder.ends_with('/') ? "" : "/",
                     tensor == Tensor::kLse ? "lse" : lowercase(name_of(tensor)));
}

InputFolder::File InputFolder::open(const std::string& path, Tensor tensor) const {
  try {
    if (tensor == Tensor::kDO && !path_exists(path)) {
      throw InputError("it is missing; add it, or give --pass forward");
    }
    const Mapping mapping = map_file(path);
    File file{path, mapping.start, NpyArray({mapping.start.get(), mapping.bytes})};
    if (file.array.shape().size() != kAxisNames.size()) {
      throw InputError(fmt::format("its shape is {}, but it must be {}",
                                   format_shape(file.array.shape()), layout_.axes()));
    }
    return file;
  } catch (const InputError& error) {
    throw InputError(fmt::format("cannot read {}: {}", printable(path), error.what()));
  }
}

InputFolder::InputFolder(const std::string& folder, const WorkloadFlags& flags,
                         const std::optional<TensorLayout>& layout)
    : layout_(layout.value_or(kBshd)), cached_(flags.cached.value_or(0)) {
  if (!is_folder(folder)) {
    throw InputError(
        fmt::format("--input: {} is not a folder; give the one that holds q.npy, k.npy and v.npy",
                    quote(folder)));
  }
  for (const Tensor tensor : {Tensor::kQ, Tensor::kK, Tensor::kV, Tensor::kDO}) {
    if (tensor == Tensor::kDO && !flags.trains()) continue;
    files_.emplace(tensor, open(npy_path(folder, tensor), tensor));
  }
  if (const std::string problem = misfit(layout_); !problem.empty()) {
    std::vector<std::string> parts{problem};
    for (const TensorLayout& other : kTensorLayouts) {
      if (misfit(other).empty()) parts.push_back(layout_advice(other));
    }
    throw InputError(join(parts, "; "));
  }
  if (!layout) doubt_default_layout();
}

std::string InputFolder::misfit(const TensorLayout& layout) const {
  for (const auto& [tensor, file] : files_) {
    for (int axis = 0; axis < std::ssize(kAxisLimits); ++axis) {
      const std::int64_t length = layout.length(file.array.shape(), axis);
      if (length >= 1 && length <= kAxisLimits[axis]) continue;
      return fmt::format("{} has shape {}, which is read as {}, and {} must be 1 to {}",
                         printable(file.path), format_shape(file.array.shape()), layout.axes(),
                         kAxisNames[axis], kAxisLimits[axis]);
    }
  }
  for (const auto& [tensor, other, axis] : kSharedAxes) {
    if (!files_.contains(tensor)) continue;
    const File& file = files_.at(tensor);
    const File& model = files_.at(other);
    const std::int64_t excess =
        layout.length(file.array.shape(), axis) - layout.length(model.array.shape(), axis);
    const bool holds_cache = tensor == Tensor::kK && axis == kSeqAxis;
    if (excess == (holds_cache ? cached_ : 0)) continue;
    std::string advice;
    if (holds_cache && cached_ > 0) advice = fmt::format(", but for the {} of --cached", cached_);
    if (holds_cache && excess > 0) advice += fmt::format("; --cached {} would fit", excess);
    return fmt::format("{} has shape {} and {} has {}; they are read as {} and must agree on {}{}",
                       printable(file.path), format_shape(file.array.shape()),
                       printable(model.path), format_shape(model.array.shape()), layout.axes(),
                       kAxisNames[axis], advice);
  }
  return {};
}

void InputFolder::doubt_default_layout() {
  // Tokens are all but always the longest of the first three axes.
  constexpr std::int64_t kUnremarkable = 8;
  constexpr std::int64_t kMostHeadsOfModels = 128;
  constexpr std::int64_t kVeryMany = 100;
  constexpr std::int64_t kFarMore = 12;
  const File& q = files_.at(Tensor::kQ);
  const Shape& shape = q.array.shape();
  const bool by_heads = shape[kHeadAxis] >= shape[kBatchAxis];
  const TensorLayout& likely = by_heads ? kBhsd : kSbhd;
  const std::int64_t tokens = shape[kSeqAxis];
  const std::int64_t longest = likely.length(shape, kSeqAxis);
  if (longest <= std::max(tokens, kUnremarkable) || !misfit(likely).empty()) return;

  const std::string doubt = fmt::format(
      "{} has shape {}, which as {} is {} {} of only {}; {}, and otherwise --input-layout bshd",
      printable(q.path), format_shape(shape), kBshd.axes(), longest,
      by_heads ? "heads" : "sequences", counted(tokens, "token"), layout_advice(likely));
  if ((longest >= kVeryMany && longest >= kFarMore * tokens) ||
      (by_heads && longest > kMostHeadsOfModels)) {
    throw InputError(doubt);
  }
  warnings_.push_back(doubt + ".");
}

void InputFolder::set_shape(WorkloadFlags& flags) const {
  const auto set = [this](auto& flag, const char* name, Tensor tensor, TensorAxis axis) {
    const File& file = files_.at(tensor);
    const std::int64_t length = layout_.length(file.array.shape(), axis);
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
    const std::int64_t token = address.token - (is_key_side(tensor) ? 0 : cached_);
    const auto index = layout_.arrange<std::int64_t>({address.batch, token, address.head});
    file.array.read_row(std::span(index).first(kDimAxis), row);
    // A kernel's tile would spread such a value to rows that the mask shields from it.
    float largest = 0;
    for (const float value : row) {
      if (std::isnan(value) || std::abs(value) > largest) largest = std::abs(value);
    }
    if (std::isfinite(cpu::rounded_to(type, largest))) return;
    throw InputError(fmt::format(
        "{} holds {:g} at batch {}, token {}, head {}, which is not a finite {} number",
        printable(file.path), largest, address.batch, token, address.head, name_of(type)));
  };
}

}  // namespace attn2d
