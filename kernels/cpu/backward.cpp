// The backward pass. A task owns a block of one kv head's keys, and so their dK and dV, and streams
// the queries of the whole group past it:
//   P = exp(Q K^T - lse),   dV^T += dO^T P,   dS = P * (dO V^T - delta),
//   dK^T += Q^T dS,         dQ += dS K
#include <condition_variable>
#include <limits>
#include <mutex>
#include <vector>

#include "attn2d/kernels/cpu/blocking.hpp"
#include "attn2d/kernels/cpu/elements.hpp"
#include "attn2d/kernels/cpu/kernels.hpp"
#include "attn2d/kernels/cpu/rows.hpp"

namespace attn2d::cpu {
namespace {

struct KeyPanel {
  PanelMask* mask;
  Matrix k, v, dk, dv;
  Matrix k_rows;                      ///< not transposed
  std::span<const std::byte> memory;  ///< all of the above
};

/// One thread's share of the scratch memory.
struct BackwardWorkspace {
  std::vector<KeyPanel> panels;
  Matrix q, d_o, dq;  ///< the loaded chunk; also staging for the panels
  float* lse;
  float* delta;
  Matrix p, d_s;
};

struct BackwardLayout {
  BackwardLayout(const AttentionInputs& inputs, int threads, Scratch& scratch)
      : blocking(inputs.k.rows, std::int64_t{inputs.k.batch} * inputs.k.heads,
                 3 * inputs.k.dim + 2 * inputs.v.dim, threads),
        workspaces(threads),
        lowest_added(scratch.take<std::int32_t>(blocking.tasks())),
        dq_sums(scratch.take<float>(inputs.q.type == DataType::kFp32 ? 0 : inputs.q.elements())) {
    const int chunk_rows = chunk_capacity(inputs.q.rows);
    for (BackwardWorkspace& workspace : workspaces) {
      for (int panel = 0; panel < blocking.panels_per_block(); ++panel) {
        const std::size_t start = scratch.used_bytes();
        workspace.panels.push_back({.mask = scratch.take<PanelMask>(1),
                                    .k = scratch.take_panel(inputs.k.dim),
                                    .v = scratch.take_panel(inputs.v.dim),
                                    .dk = scratch.take_panel(inputs.k.dim),
                                    .dv = scratch.take_panel(inputs.v.dim),
                                    .k_rows = scratch.take_matrix(kPanelWidth, inputs.k.dim),
                                    .memory = scratch.taken_since(start)});
      }
      workspace.q = scratch.take_matrix(chunk_rows, inputs.q.dim);
      workspace.d_o = scratch.take_matrix(chunk_rows, inputs.v.dim);
      workspace.dq = scratch.take_matrix(chunk_rows, inputs.q.dim);
      workspace.lse = scratch.take<float>(chunk_rows);
      workspace.delta = scratch.take<float>(chunk_rows);
      workspace.p = scratch.take_panel(kScoreTileRows);
      workspace.d_s = scratch.take_panel(kScoreTileRows);
    }
  }

  Blocking blocking;
  std::vector<BackwardWorkspace> workspaces;
  std::int32_t* lowest_added;  ///< see AdditionOrder
  float* dq_sums;              ///< for a 16-bit dQ
};

/// Makes the key blocks of a head add to each row of dQ in ascending order, so that the bits of the
/// sum do not depend on timing and no thread needs a dQ of its own.
///
/// Task t + heads has the block after that of task t. Both go down the queries, the later one a
/// chunk behind. A row that two blocks reach is reached by all between them, so it is enough to
/// wait for the previous block. That one started earlier, so the wait ends.
class AdditionOrder {
 public:
  AdditionOrder(const BackwardLayout& layout, const RowRange* query_rows, std::int64_t heads)
      : lowest_added_(layout.lowest_added), heads_(heads) {
    for (std::int64_t task = 0; task < layout.blocking.tasks(); ++task) {
      lowest_added_[task] = reach_of(query_rows, layout.blocking.block(task / heads)).end;
    }
  }

  void wait_for_turn(std::int64_t task, RowRange queries) {
    if (task < heads_) return;
    std::unique_lock lock(mutex_);
    advanced_.wait(lock, [&] { return lowest_added_[task - heads_] <= queries.begin; });
  }

  void end_turn(std::int64_t task, RowRange queries) {
    const std::lock_guard lock(mutex_);
    lowest_added_[task] = queries.begin;
    advanced_.notify_all();
  }

 private:
  std::int32_t* lowest_added_;
  std::int64_t heads_;
  std::mutex mutex_;
  std::condition_variable advanced_;
};

class BackwardTask {
 public:
  /// `arguments.dq` is fp32.
  BackwardTask(const BackwardArguments& arguments, const BackwardWorkspace& workspace, Head kv_head,
               RowRange keys)
      : arguments_(arguments),
        inputs_(arguments.inputs),
        workspace_(workspace),
        kv_head_(kv_head),
        keys_(keys),
        panels_(std::span(workspace.panels).first(divide_up(size_of(keys), kPanelWidth))) {}

  void run(AdditionOrder& order, std::int64_t task) const {
    for (std::size_t index = 0; index < panels_.size(); ++index) {
      start(panels_[index], part_of(keys_, kPanelWidth, index));
    }
    const TensorView& q = inputs_.q;
    const int first_head = std::max(q.first_head, kv_head_.head * inputs_.group_size);
    const int end_head = std::min(q.first_head + q.heads, (kv_head_.head + 1) * inputs_.group_size);
    const RowRange reach = reach_of(arguments_.query_rows, keys_);
    for (std::int64_t chunk = divide_up(size_of(reach), kChunkRows) - 1; chunk >= 0; --chunk) {
      const RowRange queries = part_of(reach, kChunkRows, chunk);
      for (Head head{kv_head_.batch, first_head}; head.head < end_head; ++head.head) {
        load_queries(head, queries);
        differentiate_chunk(queries);
        order.wait_for_turn(task, queries);
        add_rows(workspace_.dq, rows_of(arguments_.dq, head, queries));
      }
      order.end_turn(task, queries);
    }
    for (const KeyPanel& panel : panels_) finish(panel);
  }

 private:
  void start(const KeyPanel& panel, RowRange keys) const {
    panel.mask->reset(arguments_.query_rows, keys);
    load_panel(rows_of(inputs_.k, kv_head_, keys), panel.k_rows, panel.k);
    load_panel(rows_of(inputs_.v, kv_head_, keys), workspace_.d_o, panel.v);
    std::fill(panel.dk.data, panel.dk.row(inputs_.k.dim), 0.0F);
    std::fill(panel.dv.data, panel.dv.row(inputs_.v.dim), 0.0F);
  }

  void load_queries(Head head, RowRange queries) const {
    load_rows(rows_of(inputs_.q, head, queries), workspace_.q);
    load_rows(rows_of(arguments_.d_o, head, queries), workspace_.d_o);
    const StridedRows lse = rows_of(arguments_.lse, head, queries);
    const StridedRows delta = rows_of(arguments_.delta, head, queries);
    for (int query = 0; query < lse.count; ++query) {
      // A query that sees no key has only hidden scores, and -inf less -inf would be NaN.
      workspace_.lse[query] = std::max(*lse.floats(query), std::numeric_limits<float>::lowest());
      workspace_.delta[query] = *delta.floats(query);
    }
    std::fill(workspace_.dq.data, workspace_.dq.row(lse.count), 0.0F);
  }

  void differentiate_chunk(RowRange queries) const {
    for_each_tile(panels_, queries, workspace_.p.data, inputs_.scale,
                  [&](const KeyPanel& panel, const ScoreTile& tile, Lookahead& lookahead) {
                    differentiate_tile(panel, tile, tile.rows.begin - queries.begin, lookahead);
                  });
  }

  /// The tile starts `skipped` rows into the loaded chunk.
  void differentiate_tile(const KeyPanel& panel, const ScoreTile& tile, int skipped,
                          Lookahead& lookahead) const {
    const int queries = size_of(tile.rows);

    const Matrix q = workspace_.q.from_row(skipped);
    const Matrix d_o = workspace_.d_o.from_row(skipped);
    const Matrix p = workspace_.p, d_s = workspace_.d_s;
    const int columns = tile.columns, dim = inputs_.k.dim, v_dim = inputs_.v.dim;
    const auto multiply = [&](const Product& product) { simd_.multiply(product, lookahead); };

    multiply({q, panel.k, p, queries, columns, dim});
    simd_.probabilities(tile, workspace_.lse + skipped);
    multiply(transposed_sum({d_o, p, panel.dv, v_dim, columns, queries}));
    multiply({d_o, panel.v, d_s, queries, columns, v_dim});
    simd_.score_gradients(tile, workspace_.delta + skipped, d_s.data);
    multiply(transposed_sum({q, d_s, panel.dk, dim, columns, queries}));
    multiply({.a = d_s,
              .b = panel.k_rows,
              .c = workspace_.dq.from_row(skipped),
              .rows = queries,
              .columns = padded_columns(dim),
              .depth = size_of(panel.mask->tokens()),
              .accumulate = true});
  }

  /// c += a^T b
  static Product transposed_sum(Product product) {
    product.a_is_transposed = product.accumulate = true;
    return product;
  }

  void finish(const KeyPanel& panel) const {
    store_panel(panel.dk, workspace_.q, rows_of(arguments_.dk, kv_head_, panel.mask->tokens()));
    store_panel(panel.dv, workspace_.d_o, rows_of(arguments_.dv, kv_head_, panel.mask->tokens()));
  }

  const Primitives& simd_ = primitives();
  const BackwardArguments& arguments_;
  const AttentionInputs& inputs_;
  const BackwardWorkspace& workspace_;
  Head kv_head_;
  RowRange keys_;
  std::span<const KeyPanel> panels_;
};

}  // namespace

std::size_t backward_scratch_bytes(const AttentionInputs& inputs, int threads) {
  Scratch counter;
  const BackwardLayout layout(inputs, threads, counter);
  return counter.needed_bytes();
}

void attend_backward(const BackwardArguments& arguments, std::span<std::byte> scratch,
                     ThreadPool* pool) {
  const AttentionInputs& inputs = arguments.inputs;
  if (inputs.q.elements() == 0 || inputs.k.elements() == 0) {
    for (const TensorView& gradient : {arguments.dq, arguments.dk, arguments.dv}) {
      std::fill_n(static_cast<char*>(gradient.data),
                  gradient.elements() * element_bytes(gradient.type), 0);
    }
    return;
  }
  Scratch memory(scratch, backward_scratch_bytes(inputs, thread_count(pool)));
  const BackwardLayout layout(inputs, thread_count(pool), memory);
  const bool narrow_dq = arguments.dq.type != DataType::kFp32;
  BackwardArguments summing = arguments;
  summing.dq.type = DataType::kFp32;
  if (narrow_dq) summing.dq.data = layout.dq_sums;
  auto* const dq_sums = static_cast<float*>(summing.dq.data);
  const auto part_of_dq = [&](std::int64_t part) {
    const std::int64_t all = arguments.dq.elements();
    return std::pair{all * part / thread_count(pool), all * (part + 1) / thread_count(pool)};
  };
  run_tasks(pool, thread_count(pool), [&](std::int64_t part, int /*thread*/) {
    std::fill(dq_sums + part_of_dq(part).first, dq_sums + part_of_dq(part).second, 0.0F);
  });

  const std::int64_t heads = std::int64_t{inputs.k.batch} * inputs.k.heads;
  AdditionOrder order(layout, arguments.query_rows, heads);
  run_tasks(pool, layout.blocking.tasks(), [&](std::int64_t task, int thread) {
    BackwardTask(summing, layout.workspaces[thread], head_at(inputs.k, task % heads),
                 layout.blocking.block(task / heads))
        .run(order, task);
  });
  if (!narrow_dq) return;
  run_tasks(pool, thread_count(pool), [&](std::int64_t part, int /*thread*/) {
    const auto [begin, end] = part_of_dq(part);
    from_floats(dq_sums + begin, end - begin, arguments.dq.type,
                static_cast<char*>(arguments.dq.data) + begin * element_bytes(arguments.dq.type));
  });
}

}  // namespace attn2d::cpu
