// The kernels that pass over memory once.
#include <algorithm>
#include <array>
#include <cmath>
#include <cstring>
#include <limits>
#include <span>
#include <vector>

#include "attn2d/kernels/cpu/elements.hpp"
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
  float* floats(std::int64_t index, int count, Slice& slice) const {
    if (type == DataType::kFp32) return static_cast<float*>(at(index));
    to_floats(at(index), type, count, slice.data());
    return slice.data();
  }
};

template <typename Visit>
void for_each_slice(std::int64_t count, const Visit& visit) {
  for (std::int64_t index = 0; index < count; index += kSliceElements) {
    visit(index, static_cast<int>(std::min<std::int64_t>(kSliceElements, count - index)));
  }
}

/// Calls visit(first, end) on parts of `count` items of `width` elements each.
template <typename Visit>
void share_out(std::int64_t count, std::int64_t width, ThreadPool* pool, const Visit& visit) {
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
void write_sum(std::span<const Term> terms, float nothing, Run to, std::int64_t count) {
  if (terms.size() == 1 && terms[0].run.type == to.type) {
    std::memmove(to.data, terms[0].run.data, count * element_bytes(to.type));
    return;
  }
  Slice from_slice, sum_slice;
  for_each_slice(count, [&](std::int64_t index, int size) {
    const bool wide = to.type == DataType::kFp32;
    float* const sum = wide ? static_cast<float*>(to.at(index)) : sum_slice.data();
    if (terms.empty()) {
      std::fill_n(sum, size, nothing);
    } else if (terms[0].run.at(index) != sum) {
      to_floats(terms[0].run.at(index), terms[0].run.type, size, sum);
    }
    for (std::size_t i = 1; i < terms.size(); ++i) {
      primitives().blend(terms[i].run.floats(index, size, from_slice), terms[i].weight, sum,
                         i == 1 ? terms[0].weight : 1, size);
    }
    if (!wide) from_floats(sum, size, to.type, to.at(index));
  });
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
  const lowered::Operand* operand;
  Run data;
  float* lse;

  bool covers(int head) const {
    return head >= operand->first_head && head < operand->first_head + operand->heads;
  }
  void* data_of(int head) const {
    return data.at((head - operand->first_head) * operand->data.head_stride);
  }
  float& lse_of(int head) const {
    return lse[(head - operand->first_head) * operand->lse.head_stride];
  }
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
    // Then all the heads of a row are one long vector.
    if (!combine.merges && has_whole_rows(target) &&
        std::ranges::all_of(sources_, has_whole_rows)) {
      heads_at_once_ = static_cast<int>(target.heads);
    }
  }

  void make(int row, int batch) {
    found_ = 0;
    find(target_, row, batch);
    for (const lowered::Operand& source : sources_) find(source, row, batch);
    for (int head = 0; head < target_.heads; head += heads_at_once_) make_head(head);
  }

 private:
  void find(const lowered::Operand& operand, int row, int batch) {
    const VectorIndex own =
        own_index(combine_, operand, {row, batch, static_cast<int>(operand.first_head)});
    if (!own.exists()) return;
    const DataType type = type_of(combine_, operand);
    char* const lse =
        combine_.merges ? vector_at(combine_, operand.lse, DataType::kFp32, own) : nullptr;
    rows_[found_++] = {&operand,
                       {vector_at(combine_, operand.data, type, own), type},
                       reinterpret_cast<float*>(lse)};
  }

  void make_head(int head) {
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
      if (weight != kNothingSeen) terms_[count++] = {{row.data_of(head), row.data.type}, weight};
    }
    if (!changes) return;
    const std::span terms(terms_.data(), count);
    if (combine_.merges) rows_[0].lse_of(head) = weigh_for_merge(terms, highest);
    write_sum(terms, combine_.nothing, {rows_[0].data_of(head), rows_[0].data.type},
              heads_at_once_ * combine_.dim);
  }

  const CombineArguments& combine_;
  const lowered::Operand& target_;
  std::span<const lowered::Operand> sources_;
  int heads_at_once_ = 1;
  std::vector<RowOfHeads> rows_;  ///< the target's, and those of the sources that cover it
  std::size_t found_ = 0;
  std::vector<Term> terms_;
};

float dot_runs(Run left, Run right, int count) {
  Slice left_slice, right_slice;
  float sum = 0;
  for_each_slice(count, [&](std::int64_t index, int size) {
    sum += primitives().dot(left.floats(index, size, left_slice),
                            right.floats(index, size, right_slice), size);
  });
  return sum;
}

}  // namespace

void row_dot(const RowDotArguments& arguments, ThreadPool* pool) {
  const TensorView &o = arguments.o, &d_o = arguments.d_o;
  const Run all_o{o.data, o.type}, all_d_o{d_o.data, d_o.type};
  share_out(arguments.delta.elements(), o.dim, pool, [&](std::int64_t first, std::int64_t end) {
    for (std::int64_t vector = first; vector < end; ++vector) {
      float& delta = static_cast<float*>(arguments.delta.data)[vector];
      const Run output{all_o.at(vector * o.dim), o.type};
      const Run gradient{all_d_o.at(vector * o.dim), d_o.type};
      if (!arguments.makes_o) {
        delta = dot_runs(output, gradient, o.dim);
        continue;
      }
      const float factor = delta / dot_runs(gradient, gradient, o.dim);
      const std::array terms{Term{gradient, std::isfinite(factor) ? factor : 0}, Term{gradient, 0}};
      write_sum(terms, 0, output, o.dim);
    }
  });
}

void combine(const CombineArguments& arguments, ThreadPool* pool) {
  for (std::int64_t index = 0; index < arguments.targets; ++index) {
    const lowered::Operand& target = arguments.operands[arguments.first_target + index];
    share_out(target.rows, arguments.batch * target.heads * arguments.dim, pool,
              [&](int first, int end) {
                RowCombiner combiner(arguments, target);
                for (int row = first; row < end; ++row) {
                  for (int batch = 0; batch < arguments.batch; ++batch) combiner.make(row, batch);
                }
              });
  }
}

}  // namespace attn2d::cpu
