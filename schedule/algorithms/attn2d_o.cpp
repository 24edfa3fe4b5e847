// Attention2D-O (Elango, arXiv 2503.15758): the traffic of Attention2D-NO as double-buffered rings.
// A rank's own queries meet the keys as those come up the column; then the other queries of the row
// come by, each followed one step later by its partial result.

#include "attn2d/schedule/algorithms/built_in.hpp"
#include "attn2d/schedule/algorithms/paper_grid.hpp"

namespace attn2d {
namespace {

/// A block that is shifted along a grid line. At hop 0 it is the rank's own.
class Travelling {
 public:
  Travelling(ProgramBuilder& b, GridLine line, const Block& own)
      : line_(std::move(line)), own_(own), others_(b.double_buffer(own)) {}

  Block at(int hop) const { return hop == 0 ? own_ : others_.at(hop, line_.share_after(hop)); }
  /// Adds the shift that brings the block of hop + 1, if there is one.
  Messages& prefetch(Messages& messages, int hop) const {
    return hop + 1 < line_.size() ? line_.shift(messages, at(hop), at(hop + 1)) : messages;
  }

 private:
  GridLine line_;
  Block own_;
  DoubleBuffer others_;
};

/// Partial results on their way along a grid line to their owner, who is reached at hop `size`.
class Returning {
 public:
  Returning(ProgramBuilder& b, GridLine line, std::initializer_list<Tensor> tensors)
      : line_(std::move(line)),
        mine_(b.double_buffer(tensors, b.with_all_heads({}), b.partial_type())),
        received_(b.allocate_like(mine_.even, mine_.even.shard())) {}

  Block mine(int hop) const { return mine_.at(hop, line_.share_after(hop)); }
  /// What the ranks before this one made of the same share. There is none at hop 1.
  Block received(int hop) const { return received_.holding(line_.share_after(hop)); }
  Messages& bring(Messages& messages, int hop) const {
    return hop > 1 ? line_.shift(messages, mine(hop - 1), received(hop)) : messages;
  }

 private:
  GridLine line_;
  DoubleBuffer mine_;
  Block received_;
};

/// The gather of GthrCmpt and GthrCmptBwd: calls `compute` on each K/V block of the column while
/// the next arrives, and returns them all.
template <typename Compute>
Block gather_and_compute(ProgramBuilder& b, const PaperGrid& grid, const Block& kv_t,
                         Compute compute) {
  const Travelling kv(b, grid.column, kv_t);
  Block kv_g = b.allocate_like(kv_t, b.with_all_heads(grid.column.team.gathered));
  b.loop(grid.column.size(), [=, keep = grid.row.size() > 1](Steps& steps, int i) {
    Messages messages;
    steps.exchange(kv.prefetch(messages, i));
    compute(steps, i, kv.at(i));
    if (keep) steps.copy(kv.at(i), kv_g);
  });
  return kv_g;
}

/// Starts the first shift along the row, which the whole gather of K/V hides.
Travelling start_along_row(ProgramBuilder& b, const PaperGrid& grid, const Block& own) {
  Travelling travelling(b, grid.row, own);
  Messages messages;
  b.transfers_on(Stream::kSide).exchange(travelling.prefetch(messages, 0));
  return travelling;
}

Block overlapped_forward(ProgramBuilder& b, const PaperGrid& grid, const Block& q_p,
                         const Block& kv_t) {
  using enum Tensor;
  const Travelling q = start_along_row(b, grid, q_p);
  const Block result = b.allocate({kO, kLse}, q_p.shard(), DataType::kFp32);
  const Block partial = b.allocate({kO, kLse}, q_p.shard(), b.partial_type());
  const Block kv_g = gather_and_compute(b, grid, kv_t, [=](Steps& steps, int i, const Block& kv) {
    steps.attend(q_p, kv, i == 0 ? result : partial);
    if (i > 0) steps.merge(partial, result);
  });

  // GthrCmptSctr
  const int columns = grid.row.size();
  const Returning partials(b, grid.row, {kO, kLse});
  b.loop(columns - 1, [=](Steps& steps, int i) {
    const int hop = i + 1;
    Messages messages;
    steps.exchange(partials.bring(q.prefetch(messages, hop), hop));
    steps.attend(q.at(hop), kv_g, partials.mine(hop));
    if (hop > 1) steps.merge(partials.received(hop), partials.mine(hop));
  });
  Messages last;
  b.exchange(partials.bring(last, columns));
  if (columns > 1) b.merge(partials.received(columns), result);
  return b.converted(result, b.workload().type);
}

/// The scatter of CmptSctrBwd: sums dK/dV up the column, block by block. `compute` first writes the
/// rank's last contribution to a block.
template <typename Compute>
Block compute_and_scatter(ProgramBuilder& b, const PaperGrid& grid, const Block& dkv_g,
                          Compute compute) {
  const Returning dkv(b, grid.column, {Tensor::kDK, Tensor::kDV});
  b.loop(grid.column.size(), [=](Steps& steps, int i) {
    const int hop = i + 1;
    Messages messages;
    steps.exchange(dkv.bring(messages, hop));
    compute(steps, i, dkv.mine(hop));
    steps.add(dkv_g, dkv.mine(hop));
    if (hop > 1) steps.add(dkv.received(hop), dkv.mine(hop));
  });
  return dkv.mine(grid.column.size());
}

/// GthrCmptSctrBwd: adds the rest of the row's dQ to `dq`, and returns the column's dK/dV.
Block serve_row_backward(ProgramBuilder& b, const PaperGrid& grid, const Travelling& queries,
                         const Block& kv_g, const Block& dkv_g, const Block& dq) {
  using enum Tensor;
  const int last_hop = grid.row.size() - 1;
  const Returning dqs(b, grid.row, {kDQ});
  const Block delta = b.allocate({kDelta}, dq.shard(), DataType::kFp32);
  const Block dkv_partial = b.allocate({kDK, kDV}, kv_g.shard(), b.partial_type());
  b.loop(last_hop - 1, [=](Steps& steps, int i) {
    const int hop = i + 1;
    const Block visiting = queries.at(hop) + delta.holding(queries.at(hop).tokens());
    Messages messages;
    steps.exchange(dqs.bring(queries.prefetch(messages, hop), hop));
    steps.row_dot(visiting);
    steps.attend_backward(visiting, kv_g, dqs.mine(hop), dkv_partial);
    steps.add(dkv_partial, dkv_g);
    if (hop > 1) steps.add(dqs.received(hop), dqs.mine(hop));
  });

  // The last queries go through the keys block by block, which hides the scatter of dK/dV.
  Messages before_last;
  b.transfers_on(Stream::kSide).exchange(dqs.bring(before_last, last_hop));
  const Block last = b.with_delta(queries.at(last_hop));
  const Block kv_block = b.allocate_like(kv_g, kv_g.shard());
  const Block dq_last = b.allocate({kDQ}, last.shard(), DataType::kFp32);
  const Block dq_partial = b.allocate({kDQ}, last.shard(), b.partial_type());
  Block dkv_t = compute_and_scatter(b, grid, dkv_g, [=](Steps& steps, int i, const Block& dkv) {
    const Block kv = kv_block.holding(dkv.tokens());
    steps.copy(kv_g, kv);
    steps.attend_backward(last, kv, i == 0 ? dq_last : dq_partial, dkv);
    if (i > 0) steps.add(dq_partial, dq_last);
  });
  if (last_hop > 1) b.add(dqs.received(last_hop), dq_last);
  b.copy(dq_last, dqs.mine(last_hop));
  Messages to_owner;
  b.transfers_on(Stream::kSide).exchange(dqs.bring(to_owner, last_hop + 1));
  b.add(dqs.received(last_hop + 1), dq);
  return dkv_t;
}

void overlapped_backward(ProgramBuilder& b, const PaperGrid& grid, const Block& saved_p,
                         const Block& kv_t) {
  using enum Tensor;
  const Travelling queries = start_along_row(b, grid, saved_p);
  const Block queries_p = b.with_delta(saved_p);
  const Block dq = b.allocate({kDQ}, saved_p.shard(), DataType::kFp32);
  const Block dq_partial = b.allocate({kDQ}, saved_p.shard(), b.partial_type());
  const Block dkv_block = b.allocate({kDK, kDV}, kv_t.shard(), b.partial_type());
  const Block dkv_g =
      b.allocate({kDK, kDV}, b.with_all_heads(grid.column.team.gathered), DataType::kFp32);
  const Block kv_g = gather_and_compute(b, grid, kv_t, [=](Steps& steps, int i, const Block& kv) {
    steps.attend_backward(queries_p, kv, i == 0 ? dq : dq_partial, dkv_block.holding(kv.tokens()));
    if (i > 0) steps.add(dq_partial, dq);
    steps.copy(dkv_block.holding(kv.tokens()), dkv_g);
  });

  const auto nothing_more = [](Steps& steps, int, const Block& dkv) { steps.clear(dkv); };
  const Block dkv_t = grid.row.size() > 1 ? serve_row_backward(b, grid, queries, kv_g, dkv_g, dq)
                                          : compute_and_scatter(b, grid, dkv_g, nothing_more);
  b.output(grid.to_column_major(b.converted(dkv_t, b.workload().type)));
  b.output(dq);
}

void build_attn2d_o(ProgramBuilder& b, const Options& options) {
  const PaperGrid grid(b, options.shape("grid"));
  const Inputs home = b.own(b.with_all_heads(grid.row.share_after(0)));
  const Block kv_t = grid.to_row_major(home.kv);
  const Block result_p = overlapped_forward(b, grid, home.q, kv_t);
  b.output(result_p);
  if (b.begin_backward()) overlapped_backward(b, grid, home.q + result_p + home.d_o, kv_t);
}

}  // namespace

Algorithm attn2d_o() {
  return on_paper_grid("attn2d-o", "Attention2D as published, with rings that overlap compute",
                       build_attn2d_o);
}

}  // namespace attn2d
