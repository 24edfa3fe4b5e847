#include "attn2d/schedule/lower/sparse_calls.hpp"

#include <utility>

namespace attn2d::lowered {

SparseCall SparseCalls::with_inputs(Pass pass, const Buffer& q, const Buffer& k, const Buffer& v,
                                    Uses& uses) {
  SparseCall call{.pass = pass,
                  .q = read_view(slots_, q, uses),
                  .k = read_view(slots_, k, uses),
                  .v = read_view(slots_, v, uses)};
  if (target_.only_priced) return call;
  call.key_rows = key_rows_.get(q.tokens, k.tokens, [&] {
    const std::vector<RowRange> rows = visible_key_rows(workload_.mask, q.tokens, k.tokens);
    return arrays_.table({reinterpret_cast<const std::int32_t*>(rows.data()), 2 * rows.size()});
  });
  return call;
}

void SparseCalls::add(const Attend& attend) {
  Uses uses;
  SparseCall call = with_inputs(Pass::kForward, attend.q, attend.k, attend.v, uses);
  call.index = read_view(slots_, attend.index, uses);
  call.o = written_view(slots_, attend.o, uses);
  call.lse = written_view(slots_, attend.lse, uses);
  writer_.add(Stream::kCompute, std::move(uses), call);
}

void SparseCalls::add(const AttendBackward& attend) {
  Uses uses;
  SparseCall call = with_inputs(Pass::kBackward, attend.q, attend.k, attend.v, uses);
  call.d_o = read_view(slots_, attend.d_o, uses);
  call.lse = read_view(slots_, attend.lse, uses);
  call.delta = read_view(slots_, attend.delta, uses);
  call.dq = written_view(slots_, attend.dq, uses);
  call.dk = written_view(slots_, attend.dk, uses);
  call.dv = written_view(slots_, attend.dv, uses);
  writer_.add(Stream::kCompute, std::move(uses), call);
}

}  // namespace attn2d::lowered
