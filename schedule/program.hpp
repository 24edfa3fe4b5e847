#pragma once

#include <cstdint>
#include <functional>
#include <string>
#include <vector>

#include "attn2d/schedule/program/operation.hpp"

namespace attn2d {

/// `count` iterations, made on demand so that a reader may skip some. Straight-line code is a loop
/// of one.
///
/// Three rules let a reader fold a loop: every rank has the same loops with the same counts; a send
/// and its receive are in the same iteration; slots rotate with a period of two iterations.
struct Loop {
  int count = 1;
  /// Appends one iteration's operations. A pure function of the iteration.
  std::function<void(int iteration, Operations& out)> body;
};

enum class Pass : std::uint8_t { kForward, kBackward };

/// What one rank does. All ranks finish the forward pass before any starts the backward pass.
struct Program {
  int rank = 0;
  int slot_count = 0;
  /// Q, K, V and, in training, dO: filled before the start and never written.
  Buffers inputs;
  /// O and log-sum-exp and, in training, dQ, dK and dV. Ranks may hold equal copies of a part.
  Buffers outputs;
  std::vector<Loop> forward, backward;
  /// Kept from the forward to the backward pass by the algorithm as published, but not needed by
  /// our kernels: counted as memory, never allocated.
  std::int64_t reserved_bytes = 0;

  const std::vector<Loop>& loops(Pass pass) const {
    return pass == Pass::kForward ? forward : backward;
  }
};

/// Visits a pass in program order, with one iteration in memory at a time.
void for_each_operation(const Program& program, Pass pass,
                        const std::function<void(const Operation&)>& visit);

/// Every operation of a pass, in program order.
Operations unroll(const Program& program, Pass pass);

/// An algorithm with its options, applied to a workload: a pure function from rank to program.
struct Schedule {
  std::string spec;  ///< with every option filled in
  Workload workload;
  std::function<Program(int rank)> program;
  /// Tensor parallelism: the ranks split the layer's weights, and the MLP block moves activations
  /// as this schedule's attention block does.
  bool splits_weights = false;
};

}  // namespace attn2d
