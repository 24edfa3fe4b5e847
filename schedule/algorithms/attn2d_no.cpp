// Attention2D-NO (Elango, arXiv 2503.15758). As in the paper, _p is a rank's own share, _t is
// transposed and _g is gathered.

#include "attn2d/schedule/algorithms/built_in.hpp"
#include "attn2d/schedule/algorithms/paper_grid.hpp"

namespace attn2d {
namespace {

/// RowReduceScatter: each share's partial result goes round the row, and every rank merges its own
/// into it.
Block row_reduce_scatter(ProgramBuilder& b, const GridLine& row, const Block& partial_g) {
  if (row.size() == 1) return partial_g;
  const DoubleBuffer running = b.double_buffer(partial_g);
  b.copy(partial_g, running.at(0, row.share_after(1)));
  b.loop(row.size() - 1, [=](Steps& steps, int i) {
    const Block incoming = running.at(i + 1, row.share_after(i + 2));
    Messages messages;
    steps.exchange(row.shift(messages, running.at(i, row.share_after(i + 1)), incoming));
    steps.merge(partial_g, incoming);
  });
  return running.at(row.size() - 1, row.share_after(0));
}

void build_attn2d_no(ProgramBuilder& b, const Options& options) {
  using enum Tensor;
  const PaperGrid grid(b, options.shape("grid"));
  const Inputs home = b.own(b.with_all_heads(grid.row.share_after(0)));
  b.forbid_overlap();

  const Block kv_t = grid.to_row_major(home.kv);
  const Block q_g = b.gathered(grid.row.team, home.q);
  const Block kv_g = b.gathered(grid.column.team, kv_t);
  const Block partial_g = b.allocate({kO, kLse}, q_g.shard(), b.partial_type());
  b.attend(q_g, kv_g, partial_g);
  const Block result_p = b.converted(row_reduce_scatter(b, grid.row, partial_g), b.workload().type);
  b.output(result_p);

  if (!b.begin_backward()) return;
  const Block queries_g = b.with_delta(b.gathered(grid.row.team, home.q + result_p + home.d_o));
  const Block keys_g = b.gathered(grid.column.team, kv_t);
  const Block dq_g = b.allocate({kDQ}, queries_g.shard(), b.partial_type());
  const Block dkv_g = b.allocate({kDK, kDV}, keys_g.shard(), b.partial_type());
  b.attend_backward(queries_g, keys_g, dq_g, dkv_g);
  b.output(b.scattered_sums(grid.row.team, dq_g));
  const Block dkv_t = b.converted(b.scattered_sums(grid.column.team, dkv_g), b.workload().type);
  b.output(grid.to_column_major(dkv_t));
}

}  // namespace

Algorithm attn2d_no() {
  return on_paper_grid("attn2d-no", "Attention2D as published, with collectives and no overlap",
                       build_attn2d_no);
}

}  // namespace attn2d
