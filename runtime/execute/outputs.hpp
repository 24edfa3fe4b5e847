#pragma once

#include <span>
#include <string>
#include <utility>
#include <vector>

#include "attn2d/kernels/reference/reference.hpp"
#include "attn2d/runtime/execute/inputs.hpp"
#include "attn2d/runtime/world.hpp"

namespace attn2d {

/// Part of one sequence of the batch.
struct Region {
  int batch = 0;
  Interval tokens;
  HeadRange heads;  ///< query heads; key-side tensors take the kv heads that these read
};

/// A region of one result, put together from the ranks that hold it.
struct GatheredTensor {
  std::vector<float> values;  ///< [token][head][dim]; NaN where no rank holds it
  /// The largest difference between copies on different ranks; infinite if only some are NaN.
  double disagreement = 0;
};

/// A row of a result that holds an infinity or NaN.
struct NonFiniteRow {
  Tensor tensor = Tensor::kO;
  reference::RowAddress row;
};

/// The results that a workload has.
std::vector<Tensor> result_tensors(const Workload& workload);

/// One rank's share of the results, in host memory.
class RankOutputs {
 public:
  explicit RankOutputs(Workload workload) : workload_(std::move(workload)) {}

  void fetch(Device& device, const std::vector<PlacedBuffer>& outputs);
  const Workload& workload() const { return workload_; }

  /// Called by all ranks together: rank r gets regions[r], and ranks past the list get nothing.
  GatheredTensor gather(World& world, Tensor tensor, std::span<const Region> regions) const;
  /// Called by all ranks together: one such row of each result that has any.
  std::vector<NonFiniteRow> find_non_finite(World& world) const;

 private:
  struct Part {
    Buffer buffer;
    std::vector<std::byte> bytes;
  };

  /// The region as a buffer of one sequence.
  Buffer describe(Tensor tensor, const Region& region) const;
  std::string pack(Tensor tensor, const Region& region) const;

  Workload workload_;
  std::vector<Part> parts_;
};

}  // namespace attn2d
