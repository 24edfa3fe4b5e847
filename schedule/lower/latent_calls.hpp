#pragma once

#include "attn2d/schedule/lower/attention_calls.hpp"

namespace attn2d::lowered {

/// Lowers blocks of attention on a latent: it is expanded for each block, into slots past the
/// program's, on which the usual calls then run.
class LatentCalls {
 public:
  static constexpr int kSlots = 4;

  /// `calls` are for the workload with expanded keys.
  LatentCalls(PlanWriter& writer, Slots& slots, AttentionCalls& calls, const Workload& workload,
              int first_slot)
      : writer_(writer),
        slots_(slots),
        calls_(calls),
        workload_(workload),
        first_slot_(first_slot) {}

  void add(Attend attend);
  void add(AttendBackward attend);

 private:
  /// One of K, V, dK and dV, with the latent's tokens and the queries' heads.
  Buffer expanded(Tensor tensor, const Buffer& q, const Buffer& latent) const;
  /// False, with no step, where the queries see none of these keys.
  bool expand(const Buffer& q, Buffer& k, Buffer& v);

  PlanWriter& writer_;
  Slots& slots_;
  AttentionCalls& calls_;
  const Workload& workload_;
  int first_slot_;
};

}  // namespace attn2d::lowered
