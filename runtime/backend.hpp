#pragma once

#include <functional>
#include <memory>
#include <string>
#include <utility>
#include <vector>

#include "attn2d/runtime/device.hpp"
#include "attn2d/runtime/transport.hpp"

namespace attn2d {

/// What one rank runs on. The transport is destroyed first, so it may refer to the device.
struct Backend {
  std::unique_ptr<Device> device;
  std::unique_ptr<Transport> transport;
  /// Of the libraries in use, as in {"nccl", "2.28.9"}.
  std::vector<std::pair<std::string, std::string>> versions;
  /// What about this job may make it fail or mislead. The same on every rank.
  std::vector<std::string> warnings;
  /// Whether all ranks are on one GPU, so that their times say nothing of a cluster.
  bool shares_one_gpu = false;
};

struct BackendSettings {
  NodeLayout layout;
  int threads = 1;  ///< for each rank's kernels on the CPU
};

/// A value of --backend.
struct BackendKind {
  std::string name;
  DataType default_type = DataType::kFp32;
  /// Why this process cannot use it; empty if it can.
  std::function<std::string()> obstacle;
  /// Called by all ranks together, each on its own thread; the world outlives the result. A step
  /// that may fail on some ranks only belongs inside `agree`.
  std::function<Backend(World&, const BackendSettings&)> create;
};

}  // namespace attn2d
