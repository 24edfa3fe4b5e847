#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "attn2d/schedule/program/workload.hpp"

namespace attn2d {

enum class Tensor : std::uint8_t {
  kQ,
  kK,
  kV,
  kO,    ///< normalised, also when partial
  kLse,  ///< natural log-sum-exp of a row's scaled scores; -inf where no key was seen
  kDO,
  kDelta,  ///< rowsum(dO * O)
  kDQ,
  kDK,
  kDV,
  kIndex,  ///< the keys of an indexer, which have no gradient
};

const char* name_of(Tensor tensor);
/// K, V, their gradients and index keys, whose head ranges count kv heads.
bool is_key_side(Tensor tensor);
/// Log-sum-exp and delta: one fp32 number for each token and head.
bool is_row_statistic(Tensor tensor);
/// 0 for a tensor that the workload does not have, such as V beside a latent.
int dim_of(Tensor tensor, const Workload& workload);

/// A share of the work: tokens x query heads.
struct Shard {
  TokenSet tokens;
  HeadRange heads;
};

/// What a slot of memory holds at one point of a program: a dense [token][batch][head][dim] array.
///
/// A slot is reused: in a ring it holds other tokens at every step. Ordering and peak memory
/// follow slots; bytes and meaning follow the rest.
struct Buffer {
  int slot = -1;
  Tensor tensor = Tensor::kQ;
  DataType type = DataType::kFp32;
  TokenSet tokens;
  HeadRange heads;  ///< kv heads for key-side tensors
  int batch = 1;
  int dim = 1;

  bool exists() const { return slot >= 0; }
  std::int64_t elements() const { return tokens.size() * batch * heads.size() * dim; }
  std::int64_t bytes() const { return elements() * element_bytes(type); }
  /// The same description, whatever the slot.
  bool holds_same_as(const Buffer& other) const;
};
using Buffers = std::vector<Buffer>;

/// The same slot, tensor and type, holding `shard`.
Buffer holding(Buffer buffer, const Shard& shard, const Workload& workload);

/// What two buffers both hold, described as in `from`: the smaller token set (which must be a
/// subset of the other) and the common heads.
Buffer common_part(Buffer from, const Buffer& to);

std::int64_t total_bytes(const Buffers& buffers);

/// As in "K#3[tokens 0..511, heads 0..7, bf16]", where 3 is the slot.
std::string to_string(const Buffer& buffer);

}  // namespace attn2d
