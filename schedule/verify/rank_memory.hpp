#pragma once

#include <optional>
#include <vector>

#include "attn2d/schedule/verify/contents.hpp"

namespace attn2d::verification {

/// One rank's slots, and what local operations do to them. Everything throws Violation.
class RankMemory {
 public:
  /// Starts with the program's inputs.
  RankMemory(const Atoms& atoms, const Workload& workload, const Program& program);

  /// The slot must hold what the buffer says.
  const Contents& read(const Buffer& buffer) const;
  /// What the slot holds is kept if the buffer says the same, and forgotten otherwise.
  Contents& write(const Buffer& buffer);

  void run(const Attend& attend);
  void run(const AttendBackward& attend);
  void run(const RowDot& row_dot);
  void run(const Merge& merge);
  void run(const Accumulate& accumulate);
  void run(const Copy& copy);
  void run(const Clear& clear);

 private:
  void read_attention_inputs(const Buffer& q, const Buffer& k, const Buffer& v) const;
  /// Where the workload has that tensor.
  void read_beside_keys(const Buffer& buffer, Tensor tensor, const Buffer& k) const;
  void move(const Buffer& from, const Buffer& to, bool add);

  const Atoms& atoms_;
  const Workload& workload_;
  std::vector<std::optional<Contents>> slots_;
  std::vector<bool> is_input_;
};

}  // namespace attn2d::verification
