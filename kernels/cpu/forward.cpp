// The forward pass. A task owns a block of one head's queries and streams the keys past it:
//   S^T = K Q^T,   P^T = online softmax of S^T,   O^T = decay * O^T + V^T P^T
#include <cmath>
#include <limits>
#include <vector>

#include "attn2d/kernels/cpu/blocking.hpp"
#include "attn2d/kernels/cpu/decode.hpp"
#include "attn2d/kernels/cpu/kernels.hpp"
#include "attn2d/kernels/cpu/rows.hpp"

namespace attn2d::cpu {
namespace {

struct QueryPanel {
  PanelMask* mask;
  RunningSoftmax* softmax;
  Matrix q, o;
  std::span<const std::byte> memory;  ///< all of the above
};

/// One thread's share of the scratch memory.
struct ForwardWorkspace {
  std::vector<QueryPanel> panels;
  Matrix k, v;     ///< the loaded chunk
  Matrix staging;  ///< one panel's rows of q or o
  Matrix scores;
};

struct ForwardLayout {
  ForwardLayout(const AttentionInputs& inputs, int threads, Scratch& scratch)
      : blocking(inputs.q.rows, std::int64_t{inputs.q.batch} * inputs.q.heads,
                 inputs.q.dim + inputs.v.dim, threads),
        workspaces(threads) {
    for (ForwardWorkspace& workspace : workspaces) {
      for (int panel = 0; panel < blocking.panels_per_block(); ++panel) {
        const std::size_t start = scratch.used_bytes();
        workspace.panels.push_back({.mask = scratch.take<PanelMask>(1),
                                    .softmax = scratch.take<RunningSoftmax>(1),
                                    .q = scratch.take_panel(inputs.q.dim),
                                    .o = scratch.take_panel(inputs.v.dim),
                                    .memory = scratch.taken_since(start)});
      }
      workspace.k = scratch.take_matrix(chunk_capacity(inputs.k.rows), inputs.k.dim);
      workspace.v = scratch.take_matrix(chunk_capacity(inputs.k.rows), inputs.v.dim);
      workspace.staging = scratch.take_matrix(kPanelWidth, std::max(inputs.q.dim, inputs.v.dim));
      workspace.scores = scratch.take_panel(kScoreTileRows);
    }
  }

  Blocking blocking;
  std::vector<ForwardWorkspace> workspaces;
};

class ForwardTask {
 public:
  ForwardTask(const ForwardArguments& arguments, const ForwardWorkspace& workspace, Head head)
      : arguments_(arguments), inputs_(arguments.inputs), workspace_(workspace), head_(head) {}

  void run(RowRange queries) const {
    const auto panels =
        std::span(workspace_.panels).first(divide_up(size_of(queries), kPanelWidth));
    for (std::size_t index = 0; index < panels.size(); ++index) {
      const QueryPanel& panel = panels[index];
      panel.mask->reset(inputs_.key_rows, part_of(queries, kPanelWidth, index));
      if (size_of(panel.mask->reach()) <= 0) {
        start(panel);
        finish(panel);
      }
    }
    const Head kv_head{head_.batch, head_.head / inputs_.group_size};
    const RowRange reach = reach_of(inputs_.key_rows, queries);
    for (int chunk = 0; chunk < divide_up(size_of(reach), kChunkRows); ++chunk) {
      const RowRange keys = part_of(reach, kChunkRows, chunk);
      load_rows(rows_of(inputs_.k, kv_head, keys), workspace_.k);
      load_rows(rows_of(inputs_.v, kv_head, keys), workspace_.v);
      for_each_tile(panels, keys, workspace_.scores.data, inputs_.scale,
                    [&](const QueryPanel& panel, const ScoreTile& tile, Lookahead& lookahead) {
                      // At the first and the last tile, while the panel is in the cache anyway.
                      if (tile.rows.begin == panel.mask->reach().begin) start(panel);
                      attend_tile(panel, tile, tile.rows.begin - keys.begin, lookahead);
                      if (tile.rows.end == panel.mask->reach().end) finish(panel);
                    });
    }
  }

 private:
  void start(const QueryPanel& panel) const {
    load_panel(rows_of(inputs_.q, head_, panel.mask->tokens()), workspace_.staging, panel.q);
    // Finite, so that a hidden score less the maximum is -inf and never NaN.
    std::fill_n(panel.softmax->max, kPanelWidth, std::numeric_limits<float>::lowest());
    std::fill_n(panel.softmax->sum, kPanelWidth, 0.0F);
  }

  /// The tile starts `skipped` rows into the loaded chunk.
  void attend_tile(const QueryPanel& panel, const ScoreTile& tile, int skipped,
                   Lookahead& lookahead) const {
    const int keys = size_of(tile.rows);
    simd_.multiply({.a = workspace_.k.from_row(skipped),
                    .b = panel.q,
                    .c = workspace_.scores,
                    .rows = keys,
                    .columns = tile.columns,
                    .depth = inputs_.k.dim},
                   lookahead);
    simd_.softmax_step(tile, *panel.softmax);
    simd_.multiply({.a = workspace_.v.from_row(skipped),
                    .b = workspace_.scores,
                    .c = panel.o,
                    .rows = inputs_.v.dim,
                    .columns = tile.columns,
                    .depth = keys,
                    .a_is_transposed = true,
                    .accumulate = tile.rows.begin > panel.mask->reach().begin,
                    .decay = panel.softmax->decay},
                   lookahead);
  }

  void finish(const QueryPanel& panel) const {
    const StridedRows o = rows_of(arguments_.o, head_, panel.mask->tokens());
    const StridedRows lse = rows_of(arguments_.lse, head_, panel.mask->tokens());
    simd_.transpose(panel.o, o.width, o.count, workspace_.staging);
    for (int query = 0; query < o.count; ++query) {
      const float sum = panel.softmax->sum[query];
      float* const row = workspace_.staging.row(query);
      if (sum == 0) {
        *lse.floats(query) = -std::numeric_limits<float>::infinity();
        std::fill_n(row, o.width, 0.0F);
      } else {
        *lse.floats(query) = panel.softmax->max[query] * inputs_.scale + std::log(sum);
        simd_.blend(row, 1 / sum, row, 0, o.width);
      }
    }
    store_rows(workspace_.staging, o);
  }

  const Primitives& simd_ = primitives();
  const ForwardArguments& arguments_;
  const AttentionInputs& inputs_;
  const ForwardWorkspace& workspace_;
  Head head_;
};

}  // namespace

std::size_t forward_scratch_bytes(const AttentionInputs& inputs, int threads) {
  if (suits_decoding(inputs)) return decode_scratch_bytes(inputs, threads);
  Scratch counter;
  const ForwardLayout layout(inputs, threads, counter);
  return counter.needed_bytes();
}

void attend(const ForwardArguments& arguments, std::span<std::byte> scratch, ThreadPool* pool) {
  const TensorView& q = arguments.inputs.q;
  if (q.elements() == 0) return;
  if (suits_decoding(arguments.inputs)) return decode(arguments, scratch, pool);
  Scratch memory(scratch, forward_scratch_bytes(arguments.inputs, thread_count(pool)));
  const ForwardLayout layout(arguments.inputs, thread_count(pool), memory);
  const std::int64_t heads = std::int64_t{q.batch} * q.heads;
  run_tasks(pool, layout.blocking.tasks(), [&](std::int64_t task, int thread) {
    // Late queries see the most keys, so they go first and the short tasks fill the gaps.
    const std::int64_t block = layout.blocking.blocks_per_head() - 1 - task / heads;
    ForwardTask(arguments, layout.workspaces[thread], head_at(q, task % heads))
        .run(layout.blocking.block(block));
  });
}

}  // namespace attn2d::cpu
