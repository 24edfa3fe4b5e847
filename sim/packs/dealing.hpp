#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <span>
#include <vector>

// A step's gradient is a sum over its documents, so any of them may go to any micro-batch.
namespace attn2d {

/// The micro-batches of one step.
struct DealingTable {
  int replicas = 1;
  int micro_batches = 1;        ///< of each replica
  std::int64_t max_tokens = 1;  ///< of each micro-batch
  int hidden = 1;               ///< the model's width, which sets what a token costs beside a pair
};

/// For each micro-batch, and within it each replica, the indices of its documents. Replicas get
/// work as even as whole documents allow, and their heaviest micro-batches run at the same time.
/// Nothing if it finds no way to fit the documents, or to give every micro-batch one. Throws
/// InputError.
std::optional<std::vector<std::vector<std::size_t>>> deal_documents(
    std::span<const std::int64_t> lengths, const DealingTable& table);

}  // namespace attn2d
