#pragma once

#include <cstdint>
#include <functional>
#include <optional>
#include <span>
#include <vector>

#include "attn2d/schedule/program/buffer.hpp"

// Attention in fp64, straight from its definition. It shares no code with the kernels that it
// judges, and its memory is linear in the length.
namespace attn2d::reference {

struct RowAddress {
  std::int64_t token = 0;
  int batch = 0;
  int head = 0;  ///< a kv head for K and V
};

/// Writes one row of Q, K, V or, in training, dO. The caller may store its inputs in any form, or
/// make them on demand.
using RowReader = std::function<void(Tensor tensor, RowAddress address, std::span<double> row)>;

/// Dense [token][batch][head][dim] arrays, from the first token past any cache. The gradients are
/// empty unless the workload trains.
struct Results {
  std::vector<double> o, lse, dq, dk, dv;
};

struct Arithmetic {
  std::optional<double> scale;  ///< of the scores; 1 / sqrt(head_dim) if unset
  /// If set, seeds random errors as large as the roundings of a fused kernel on one rank: sums in
  /// fp32, and P, dS and the results in the workload's type. The results then differ from the true
  /// ones by about as much as any such kernel's must.
  std::optional<std::uint64_t> rounding_seed;
};

/// Every result. Time grows with the number of visible pairs.
Results attend(const Workload& workload, const RowReader& read, const Arithmetic& arithmetic = {});

/// Some tokens of one sequence, on one kv head and the query heads that share it.
struct Sample {
  std::vector<std::int64_t> tokens;
  int batch = 0;
  int kv_head = 0;
};

/// The sample's results, as [token of the sample][head of the group][dim], in time proportional to
/// its tokens x the length. dK and dV have one head.
///
/// A key's gradients depend on the forward results of every query that sees it, which cost
/// quadratic time. So in training `read` must also give O and log-sum-exp, from the run under test.
/// Only dK and dV rely on them, and the sample's own O and log-sum-exp check them.
Results attend_sample(const Workload& workload, const RowReader& read, const Sample& sample,
                      const Arithmetic& arithmetic = {});

}  // namespace attn2d::reference
