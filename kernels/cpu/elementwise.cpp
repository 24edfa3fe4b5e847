// The kernels that pass over memory once.
#include <algorithm>
#include <array>
#include <cmath>
#include <cstring>
#include <limits>
#include <span>
#include <vector>

#include "attn2d/kernels/cpu/kernels.hpp"
#include "attn2d/kernels/cpu/scratch.hpp"
#include "attn2d/kernels/cpu/simd/primitives.hpp"
#include "attn2d/kernels/operands.hpp"

namespace attn2d::cpu {
namespace {

/// Less work than this does not repay waking a thread.
constexpr std::int64_t kElementsPerTask = 1 << 16;
/// 16-bit data is widened this many elements at a time.
constexpr int kSliceElements = 512;
using Slice = std::array<float, kSliceElements>;

/// Neighbouring elements of a tensor.
struct Run {
  void* data;
  DataType type;

  void* at(std::int64_t index) const {
    return static_cast<std::byte*>(data) + index * element_bytes(type);
  }
  /// The elements themselves if they are fp32, else their copy in `slice`.
  float* floats(const Primitives& simd, std::int64_t index, int count, Slice& slice) const {
    if (type == DataType::kFp32) return static_cast<float*>(at(index));
    simd.widen(at(index), type, count, slice.data());
    return slice.data();
  }
};

int slice_size(std::int64_t index, std::int64_t count) {
  return static_cast<int>(std::min<std::int64_t>(kSliceElements, count - index));
}

/// Calls visit(first, end) on parts of `count` items of `width` elements each.
template <typename Visit>
void share_out(std::int64_t count, std::int64_t width, ThreadPool* pool, const Visit& visit) {
  if (width == 0) return;
  const std::int64_t each = divide_up(kElementsPerTask, width);
  run_tasks(pool, divide_up(count, each), [&](std::int64_t task, int /*thread*/) {
    visit(task * each, std::min(count, (task + 1) * each));
  });
}

struct Term {
  Run run;
  float weight = 1;
};

/// The first term may be the target itself. The weight of a single term is 1.
[[gnu::always_inline]] inline void write_sum(const Primitives& simd, std::span<const Term> terms,
                                             float nothing, Run to, std::int64_t count) {
  if (terms.size() == 1 && terms[0].run.type == to.type) {
    std::memmove(to.data, terms[0].run.data, count * element_bytes(to.type));
    return;
  }
  // The usual merge of one head, without the slices' bookkeeping.
  if (terms.size() == 2 && count <= kSliceElements && terms[0].run.data == to.data &&
      to.type == DataType::kFp32 && terms[1].run.type == to.type) {
    return simd.blend(static_cast<float*>(terms[1].run.data), terms[1].weight,
                      static_cast<float*>(to.data), terms[0].weight, static_cast<int>(count));
  }
  Slice from_slice, sum_slice;
  for (std::int64_t index = 0; index < count; index += kSliceElements) {
    const int size = slice_size(index, count);
    const bool wide = to.type == DataType::kFp32;
    float* const sum = wide ? static_cast<float*>(to.at(index)) : sum_slice.data();
    if (terms.empty()) {
      std::fill_n(sum, size, nothing);
    } else if (terms[0].run.at(index) != sum) {
      simd.widen(terms[0].run.at(index), terms[0].run.type, size, sum);
    }
    for (std::size_t i = 1; i < terms.size(); ++i) {
      simd.blend(terms[i].run.floats(simd, index, size, from_slice), terms[i].weight, sum,
                 i == 1 ? terms[0].weight : 1, size);
    }
    if (!wide) simd.narrow(sum, size, to.type, to.at(index));
  }
}

/// Each term's weight is at first its log-sum-exp. Returns that of the merged result.
float weigh_for_merge(std::span<Term> terms, float highest) {
  float total = 0;
  for (Term& term : terms) {
    total += term.weight = term.weight == highest ? 1 : std::exp(term.weight - highest);
  }
  const float share = 1 / total;
  for (Term& term : terms) term.weight *= share;
  return highest + std::log(total);
}

/// The heads that an operand has in one row of one sequence.
struct RowOfHeads {
  int first_head, end_head;
  Run run;  ///< of the first
  float* lse;
  std::int64_t stride_bytes, lse_stride;

  bool covers(int head) const { return head >= first_head && head < end_head; }
  Run run_of(int head) const {
    return {static_cast<std::byte*>(run.data) + (head - first_head) * stride_bytes, run.type};
  }
  float& lse_of(int head) const { return lse[(head - first_head) * lse_stride]; }
};

/// Makes one target, row by row.
class RowCombiner {
 public:
  RowCombiner(const CombineArguments& combine, const lowered::Operand& target)
      : combine_(combine),
        target_(target),
        sources_(combine.operands + target.first_source, combine.operands + target.end_source),
        rows_(sources_.size() + 1),
        terms_(rows_.size()) {
    const auto has_whole_rows = [&](const lowered::Operand& operand) {
      return operand.heads == target.heads && operand.data.head_stride == combine.dim;
    };
    const std::int64_t width = target.heads * combine.dim;
    const auto is_dense = [&](const lowered::Operand& operand) {
      return operand.table == lowered::kNone && operand.first_row == 0 && operand.row_step == 1 &&
             operand.rows == target.rows && operand.data.row_stride == combine.batch * width &&
             (combine.batch == 1 || operand.data.batch_stride == width);
    };
    const auto all = [&](const auto& holds) {
      return holds(target) && std::ranges::all_of(sources_, holds);
    };
    has_whole_rows_ = !combine.merges && all(has_whole_rows);
    is_dense_ = has_whole_rows_ && all(is_dense);
  }

  /// Without weights, what lies together is one long vector: the heads of a row, or all the rows.
  void make(int first, int end) {
    const std::int64_t width = target_.heads * combine_.dim;
    if (is_dense_) return make_row(first, 0, width * combine_.batch * (end - first));
    for (int row = first; row < end; ++row) {
      for (int batch = 0; batch < combine_.batch; ++batch) make_row(row, batch, width);
    }
  }

 private:
  void make_row(int row, int batch, std::int64_t elements) {
    found_ = 0;
    find(target_, row, batch);
    for (const lowered::Operand& source : sources_) find(source, row, batch);
    if (has_whole_rows_) return make_head(0, elements);
    for (int head = 0; head < target_.heads; ++head) make_head(head, combine_.dim);
  }

  void find(const lowered::Operand& operand, int row, int batch) {
    const VectorIndex own =
        own_index(combine_, operand, {row, batch, static_cast<int>(operand.first_head)});
    if (!own.exists()) return;
    const DataType type = type_of(combine_, operand);
    char* const lse =
        combine_.merges ? vector_at(combine_, operand.lse, DataType::kFp32, own) : nullptr;
    const auto first_head = static_cast<int>(operand.first_head);
    rows_[found_++] = {first_head,
                       first_head + static_cast<int>(operand.heads),
                       {vector_at(combine_, operand.data, type, own), type},
                       reinterpret_cast<float*>(lse),
                       operand.data.head_stride * element_bytes(type),
                       operand.lse.head_stride};
  }

  void make_head(int head, std::int64_t elements) {
    constexpr float kNothingSeen = -std::numeric_limits<float>::infinity();
    const bool in_place = target_.in_place != 0;
    bool changes = !in_place;
    std::size_t count = 0;
    float highest = kNothingSeen;
    for (std::size_t index = in_place ? 0 : 1; index < found_; ++index) {
      const RowOfHeads& row = rows_[index];
      if (!row.covers(head)) continue;
      changes = changes || index > 0;
      const float weight = combine_.merges ? row.lse_of(head) : 1;
      highest = std::max(highest, weight);
      if (weight != kNothingSeen) terms_[count++] = {row.run_of(head), weight};
    }
    if (!changes) return;
    const std::span terms(terms_.data(), count);
    if (combine_.merges) rows_[0].lse_of(head) = weigh_for_merge(terms, highest);
    write_sum(simd_, terms, combine_.nothing, rows_[0].run_of(head), elements);
  }

  const Primitives& simd_ = primitives();
  const CombineArguments& combine_;
  const lowered::Operand& target_;
  std::span<const lowered::Operand> sources_;
  bool has_whole_rows_, is_dense_;
  std::vector<RowOfHeads> rows_;  ///< the target's, and those of the sources that cover it
  std::size_t found_ = 0;
  std::vector<Term> terms_;
};

float dot_runs(const Primitives& simd, Run left, Run right, int count) {
  Slice left_slice, right_slice;
  float sum = 0;
  for (int index = 0; index < count; index += kSliceElements) {
    const int size = slice_size(index, count);
    sum += simd.dot(left.floats(simd, index, size, left_slice),
                    right.floats(simd, index, size, right_slice), size);
  }
  return sum;
}

}  // namespace

void row_dot(const RowDotArguments& arguments, ThreadPool* pool) {
  const TensorView &o = arguments.o, &d_o = arguments.d_o;
  const Primitives& simd = primitives();
  const Run all_o{o.data, o.type}, all_d_o{d_o.data, d_o.type};
  share_out(arguments.delta.elements(), o.dim, pool, [&](std::int64_t first, std::int64_t end) {
    for (std::int64_t vector = first; vector < end; ++vector) {
      float& delta = static_cast<float*>(arguments.delta.data)[vector];
      const Run output{all_o.at(vector * o.dim), o.type};
      const Run gradient{all_d_o.at(vector * o.dim), d_o.type};
      if (!arguments.makes_o) {
        delta = dot_runs(simd, output, gradient, o.dim);
        continue;
      }
      const float factor = delta / dot_runs(simd, gradient, gradient, o.dim);
      const std::array terms{Term{gradient, std::isfinite(factor) ? factor : 0}, Term{gradient, 0}};
      write_sum(simd, terms, 0, output, o.dim);
    }
  });
}

void combine(const CombineArguments& arguments, ThreadPool* pool) {
  for (std::int64_t index = 0; index < arguments.targets; ++index) {
    const lowered::Operand& target = arguments.operands[arguments.first_target + index];
    share_out(target.rows, arguments.batch * target.heads * arguments.dim, pool,
              [&](int first, int end) { RowCombiner(arguments, target).make(first, end); });
  }
}

}  // namespace attn2d::cpu
