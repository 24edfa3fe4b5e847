#pragma once

#include <vector>

#include "attn2d/schedule/lower/slots.hpp"

namespace attn2d::lowered {

/// Lowers blocks of attention to calls of kernels.
class AttentionCalls {
 public:
  AttentionCalls(PlanWriter& writer, Arrays& arrays, Slots& slots, const Workload& workload,
                 const Target& target);

  void add(const Attend& attend);
  void add(const AttendBackward& attend);
  /// At the start of the backward pass.
  void clear_sink_gradient();

 private:
  const std::vector<CutCall>& cut(const TokenSet& queries, const TokenSet& keys);
  std::int64_t row_ranges(const std::vector<RowRange>& ranges);
  AttentionCall whole_block(Pass pass, const Buffer& q, const Buffer& k, const Buffer& v);
  template <typename Finish>
  void for_each_call(Pass pass, const Buffer& q, const Buffer& k, const Buffer& v, Finish finish);
  /// In place where its rows are evenly spaced.
  View operand(const ArrayRef& array, const TokenSet& tokens, HeadRange heads);
  ArrayRef result(const Buffer& like, const Shard& shard, Layout layout = Layout::kByRow);
  void add_step(AttentionCall call);

  PlanWriter& writer_;
  Arrays& arrays_;
  Slots& slots_;
  const Workload& workload_;
  const Target& target_;
  KnownCuts cuts_;
  TokenPairs<std::int64_t> key_rows_, query_rows_;
};

}  // namespace attn2d::lowered
