// With few queries, reading the keys and values takes all the time. So a panel's columns are
// (head, query) pairs, which lets a task read each row of the cache once and in order. The keys are
// split among tasks, as in Flash-Decoding, and their partial results merged afterwards.

#include "attn2d/kernels/cpu/decode.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <vector>

#include "attn2d/kernels/cpu/blocking.hpp"
#include "attn2d/kernels/cpu/rows.hpp"
#include "attn2d/kernels/cpu/scratch.hpp"

namespace attn2d::cpu {
namespace {

/// Past this many, a matrix product for each head is faster than dot products.
constexpr int kMostDecodedQueries = 4;
/// The splits depend on shapes alone, so that any number of threads gives the same bits.
constexpr int kFewestKeysInSplit = 1024;
constexpr int kTasksWanted = 64;
/// Few enough rows that the hardware's prefetcher sees one stream at a time.
constexpr int kDecodeTileRows = 32;

/// What one split of the keys gives one panel. `o` has a row for each column, not yet normalised.
struct PartialPanel {
  RunningSoftmax* softmax;
  Matrix o;
};

struct DecodeWorkspace {
  Matrix q;  ///< a row for each column
  Matrix scores;
  ColumnRanges* seen;
  float* widened;
};

struct DecodeLayout {
  DecodeLayout(const AttentionInputs& inputs, int threads, Scratch& scratch)
      : columns(static_cast<int>(inputs.q.rows) * inputs.q.heads),
        panels_per_sequence(divide_up(columns, kPanelWidth)),
        panels(std::int64_t{panels_per_sequence} * inputs.q.batch),
        splits(static_cast<int>(std::max<std::int64_t>(
            1, std::min(inputs.k.rows / kFewestKeysInSplit, kTasksWanted / panels)))) {
    const int rows = std::min(columns, kPanelWidth);
    for (int thread = 0; thread < threads; ++thread) {
      workspaces.push_back({scratch.take_matrix(rows, inputs.q.dim),
                            scratch.take_panel(kDecodeTileRows), scratch.take<ColumnRanges>(1),
                            scratch.take<float>(std::max(inputs.k.dim, inputs.v.dim))});
    }
    // An unsplit panel is finished at once, so each thread needs only one.
    for (std::int64_t index = 0; index < (splits > 1 ? panels * splits : threads); ++index) {
      partials.push_back(
          {scratch.take<RunningSoftmax>(1), scratch.take_matrix(rows, inputs.v.dim)});
    }
  }

  int columns;  ///< of one sequence
  int panels_per_sequence;
  std::int64_t panels;
  int splits;
  std::vector<DecodeWorkspace> workspaces;
  std::vector<PartialPanel> partials;
};

class DecodePanel {
 public:
  DecodePanel(const ForwardArguments& arguments, const DecodeLayout& layout, std::int64_t panel)
      : arguments_(arguments),
        inputs_(arguments.inputs),
        batch_(static_cast<int>(panel / layout.panels_per_sequence)),
        queries_(static_cast<int>(inputs_.q.rows)),
        columns_(part_of({0, layout.columns}, kPanelWidth, panel % layout.panels_per_sequence)) {}

  void attend(RowRange keys, const DecodeWorkspace& workspace, const PartialPanel& partial) const {
    start(workspace, partial);
    for (int index = 0; index < divide_up(size_of(keys), kDecodeTileRows); ++index) {
      const RowRange rows = part_of(keys, kDecodeTileRows, index);
      for_each_vector(inputs_.k, rows, workspace, [&](int column, float& score, const float* key) {
        score = simd_.dot(workspace.q.row(column), key, inputs_.k.dim);
      });
      simd_.softmax_step({workspace.scores.data, rows, padded_columns(size_of(columns_)),
                          workspace.seen, inputs_.scale},
                         *partial.softmax);
      for (int column = 0; column < size_of(columns_); ++column) {
        float* const o = partial.o.row(column);
        simd_.blend(o, partial.softmax->decay[column], o, 0, inputs_.v.dim);
      }
      for_each_vector(inputs_.v, rows, workspace,
                      [&](int column, float weight, const float* value) {
                        simd_.blend(value, weight, partial.o.row(column), 1, inputs_.v.dim);
                      });
    }
  }

  /// Merges into the first of them, and stores that.
  void finish(std::span<const PartialPanel> partials) const {
    for (int column = 0; column < size_of(columns_); ++column) {
      float peak = std::numeric_limits<float>::lowest();
      for (const PartialPanel& part : partials) peak = std::max(peak, part.softmax->max[column]);
      const auto weight_of = [&](const PartialPanel& part) {
        if (part.softmax->sum[column] == 0) return 0.0F;
        return std::exp((part.softmax->max[column] - peak) * inputs_.scale);
      };
      float sum = 0;
      for (const PartialPanel& part : partials) sum += weight_of(part) * part.softmax->sum[column];
      float* const o = partials.front().o.row(column);
      for (const PartialPanel& part : partials) {
        simd_.blend(part.o.row(column), sum == 0 ? 0 : weight_of(part) / sum, o,
                    &part == partials.data() ? 0 : 1, inputs_.v.dim);
      }
      *reinterpret_cast<float*>(address_in(arguments_.lse, column)) =
          sum == 0 ? -std::numeric_limits<float>::infinity() : peak * inputs_.scale + std::log(sum);
      simd_.narrow(o, inputs_.v.dim, arguments_.o.type, address_in(arguments_.o, column));
    }
  }

 private:
  int head_of(int column) const {
    return inputs_.q.first_head + (columns_.begin + column) / queries_;
  }
  int query_of(int column) const { return (columns_.begin + column) % queries_; }
  std::byte* address_in(const TensorView& view, int column) const {
    return address_of(view, query_of(column), {batch_, head_of(column)});
  }

  void start(const DecodeWorkspace& workspace, const PartialPanel& partial) const {
    *workspace.seen = {};
    std::fill_n(workspace.scores.data, kDecodeTileRows * kPanelWidth, 0.0F);
    // Finite, so that a hidden score less the maximum is -inf and never NaN.
    std::fill_n(partial.softmax->max, kPanelWidth, std::numeric_limits<float>::lowest());
    std::fill_n(partial.softmax->sum, kPanelWidth, 0.0F);
    for (int column = 0; column < size_of(columns_); ++column) {
      simd_.widen(address_in(inputs_.q, column), inputs_.q.type, inputs_.q.dim,
                  workspace.q.row(column));
      std::fill_n(partial.o.row(column), inputs_.v.dim, 0.0F);
      workspace.seen->begin[column] = inputs_.key_rows[query_of(column)].begin;
      workspace.seen->end[column] = inputs_.key_rows[query_of(column)].end;
    }
  }

  /// Calls visit(column, its score, its kv head's vector in fp32) for each of `rows` of K or V.
  template <typename Visit>
  void for_each_vector(const TensorView& view, RowRange rows, const DecodeWorkspace& workspace,
                       const Visit& visit) const {
    const int first_kv_head = head_of(0) / inputs_.group_size;
    const int shared = queries_ * inputs_.group_size;  // columns of one kv head
    const int first_end =
        ((first_kv_head + 1) * inputs_.group_size - inputs_.q.first_head) * queries_ -
        columns_.begin;
    const std::int64_t vector_bytes = std::int64_t{view.dim} * element_bytes(view.type);
    for (int row = rows.begin; row < rows.end; ++row) {
      float* const scores = workspace.scores.row(row - rows.begin);
      const std::byte* stored = address_of(view, row, {batch_, first_kv_head});
      for (int column = 0, end = first_end; column < size_of(columns_); end += shared) {
        const auto* vector = reinterpret_cast<const float*>(stored);
        if (view.type != DataType::kFp32) {
          simd_.widen(stored, view.type, view.dim, workspace.widened);
          vector = workspace.widened;
        }
        for (; column < std::min(end, size_of(columns_)); ++column) {
          visit(column, scores[column], vector);
        }
        stored += vector_bytes;
      }
    }
  }

  const Primitives& simd_ = primitives();
  const ForwardArguments& arguments_;
  const AttentionInputs& inputs_;
  int batch_;
  int queries_;
  RowRange columns_;
};

}  // namespace

bool suits_decoding(const AttentionInputs& inputs) {
  return inputs.q.elements() > 0 && inputs.q.rows <= kMostDecodedQueries &&
         inputs.k.rows >= kScoreTileRows;
}

std::size_t decode_scratch_bytes(const AttentionInputs& inputs, int threads) {
  Scratch counter;
  const DecodeLayout layout(inputs, threads, counter);
  return counter.needed_bytes();
}

void decode(const ForwardArguments& arguments, std::span<std::byte> scratch, ThreadPool* pool) {
  const AttentionInputs& inputs = arguments.inputs;
  Scratch memory(scratch, decode_scratch_bytes(inputs, thread_count(pool)));
  const DecodeLayout layout(inputs, thread_count(pool), memory);
  const RowRange reach = reach_of(inputs.key_rows, {0, static_cast<int>(inputs.q.rows)});
  const int splits = layout.splits;
  const int step = divide_up(std::max(size_of(reach), 0), splits);
  run_tasks(pool, layout.panels * splits, [&](std::int64_t task, int thread) {
    const DecodePanel panel(arguments, layout, task / splits);
    const PartialPanel& partial = layout.partials[splits > 1 ? task : thread];
    panel.attend(part_of(reach, step, task % splits), layout.workspaces[thread], partial);
    if (splits == 1) panel.finish({&partial, 1});
  });
  for (std::int64_t panel = 0; splits > 1 && panel < layout.panels; ++panel) {
    DecodePanel(arguments, layout, panel)
        .finish(std::span(layout.partials).subspan(panel * splits, splits));
  }
}

}  // namespace attn2d::cpu
