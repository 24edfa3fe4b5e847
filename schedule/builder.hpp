#pragma once

#include <functional>
#include <memory>
#include <mutex>

#include "attn2d/schedule/program.hpp"
#include "attn2d/schedule/program/steps.hpp"

namespace attn2d {

/// A rank's inputs. d_o exists only in training.
struct Inputs {
  Block q, kv, d_o;
};

namespace detail {
/// A base of ProgramBuilder, so that the list exists before the Steps that append to it.
struct StraightLine {
  Operations pending;
};

/// What the programs of one schedule have worked out for each other.
struct CommonResult {
  std::once_flag made;
  std::shared_ptr<const void> value;
};
}  // namespace detail

/// What an algorithm writes one rank's program with: Steps, plus memory, loops and passes.
class ProgramBuilder : private detail::StraightLine, public Steps {
 public:
  ProgramBuilder(
      std::shared_ptr<const Workload> workload, int rank, DataType partial_type,
      std::shared_ptr<detail::CommonResult> common = std::make_shared<detail::CommonResult>());
  ProgramBuilder(const ProgramBuilder&) = delete;
  ProgramBuilder& operator=(const ProgramBuilder&) = delete;

  const Workload& workload() const { return *workload_; }
  int rank() const { return program_.rank; }
  /// The type in which partial outputs and gradients travel.
  DataType partial_type() const { return partial_type_; }
  Shard with_all_heads(const TokenSet& tokens) const { return {tokens, {0, workload_->heads}}; }

  /// make(), which must be the same on every rank, and is called once for the whole schedule. An
  /// algorithm may have one such result.
  template <typename Result, typename Make>
  std::shared_ptr<const Result> common(Make make) const {
    std::call_once(common_->made, [&] { common_->value = std::make_shared<const Result>(make()); });
    return std::static_pointer_cast<const Result>(common_->value);
  }

  /// Declares what this rank starts with, and so where its results must end.
  Inputs own(const Shard& shard) { return own(shard, shard); }
  Inputs own(const Shard& queries, const Shard& keys);
  /// Declares final results, converting them to the input type.
  void output(const Block& block);
  /// See Program::reserved_bytes.
  void reserve(std::int64_t bytes) { program_.reserved_bytes += bytes; }

  /// New slots, for the tensors that the workload has. Log-sum-exp and delta are fp32 whatever the
  /// type.
  Block allocate(std::initializer_list<Tensor> tensors, const Shard& shard, DataType type);
  Block allocate_like(const Block& block, const Shard& shard);
  DoubleBuffer double_buffer(const Block& like);
  DoubleBuffer double_buffer(std::initializer_list<Tensor> tensors, const Shard& shard,
                             DataType type);

  // Steps that allocate their result, or return their input where there is nothing to do.
  Block converted(const Block& block, DataType type);
  Block gathered(const Team& team, const Block& share);
  Block scattered_sums(const Team& team, const Block& whole);
  /// {Q, O, LSE, dO} -> {Q, dO, LSE, delta}, which is what attend_backward takes.
  Block with_delta(const Block& block);

  /// From here on transfers go on the compute stream, where they overlap with nothing.
  void forbid_overlap() { move_transfers_to(Stream::kCompute); }
  /// Iterations 0 to count - 1, under the rules of Loop. The body runs later, so it must capture by
  /// value.
  void loop(int count, std::function<void(Steps& steps, int iteration)> body);
  /// Ends the forward pass. False where the workload has no backward pass.
  bool begin_backward();
  Program finish();

 private:
  void end_straight_line();

  std::shared_ptr<const Workload> workload_;
  DataType partial_type_;
  std::shared_ptr<detail::CommonResult> common_;
  Program program_;
  std::vector<Loop>* loops_ = &program_.forward;
};

}  // namespace attn2d
