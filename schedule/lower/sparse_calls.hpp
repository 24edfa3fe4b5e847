#pragma once

#include "attn2d/schedule/lower/slots.hpp"

namespace attn2d::lowered {

/// Lowers each block of sparse attention to one call, whatever the kernels.
class SparseCalls {
 public:
  SparseCalls(PlanWriter& writer, Arrays& arrays, Slots& slots, const Workload& workload,
              const Target& target)
      : writer_(writer), arrays_(arrays), slots_(slots), workload_(workload), target_(target) {}

  void add(const Attend& attend);
  void add(const AttendBackward& attend);

 private:
  SparseCall with_inputs(Pass pass, const Buffer& q, const Buffer& k, const Buffer& v, Uses& uses);

  PlanWriter& writer_;
  Arrays& arrays_;
  Slots& slots_;
  const Workload& workload_;
  const Target& target_;
  TokenPairs<std::int64_t> key_rows_;
};

}  // namespace attn2d::lowered
