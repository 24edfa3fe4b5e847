// The kernels that pass over memory once.
#include <algorithm>
#include <array>
#include <cmath>
#include <cstring>
#include <limits>

#include "attn2d/kernels/cpu/elements.hpp"
#include "attn2d/kernels/cpu/kernels.hpp"
#include "attn2d/kernels/cpu/rows.hpp"
#include "attn2d/kernels/cpu/scratch.hpp"

namespace attn2d::cpu {
namespace {

/// Less work than this does not repay waking a thread.
constexpr std::int64_t kElementsPerTask = 1 << 16;
/// 16-bit data is widened this many elements at a time.
constexpr int kSliceElements = 512;
using Slice = std::array<float, kSliceElements>;

/// Neighbouring elements of a tensor.
struct Run {
  std::byte* data;
  DataType type;

  void* at(std::int64_t index) const { return data + index * element_bytes(type); }
  /// The elements themselves if they are fp32, else their copy in `slice`.
  float* floats(std::int64_t index, int count, Slice& slice) const {
    if (type == DataType::kFp32) return static_cast<float*>(at(index));
    to_floats(at(index), type, count, slice.data());
    return slice.data();
  }
};

Run run_at(const TensorView& view, std::int64_t row, Head head) {
  return {address_of(view, row, head), view.type};
}

float& statistic_at(const TensorView& view, std::int64_t row, Head head) {
  return *reinterpret_cast<float*>(address_of(view, row, head));
}

template <typename Visit>
void for_each_slice(std::int64_t count, const Visit& visit) {
  for (std::int64_t index = 0; index < count; index += kSliceElements) {
    visit(index, static_cast<int>(std::min<std::int64_t>(kSliceElements, count - index)));
  }
}

void copy_run(Run from, Run to, std::int64_t count) {
  if (from.type == to.type) {
    std::memmove(to.data, from.data, count * element_bytes(to.type));
    return;
  }
  Slice slice;
  for_each_slice(count, [&](std::int64_t index, int size) {
    from_floats(from.floats(index, size, slice), size, to.type, to.at(index));
  });
}

void blend_run(Run from, float from_weight, Run to, float to_weight, std::int64_t count) {
  Slice from_slice, to_slice;
  for_each_slice(count, [&](std::int64_t index, int size) {
    float* const result = to.floats(index, size, to_slice);
    primitives().blend(from.floats(index, size, from_slice), from_weight, result, to_weight, size);
    if (to.type != DataType::kFp32) from_floats(result, size, to.type, to.at(index));
  });
}

/// The heads that two views both hold, in one sequence of one pair of rows.
struct PairedRow {
  std::int64_t from_row, to_row;
  Head first;
  int heads;
};

template <typename Visit>
void for_each_pair(const MoveArguments& move, ThreadPool* pool, const Visit& visit) {
  const TensorView &from = move.from, &to = move.to;
  const RowPairs& pairs = move.rows;
  const int first_head = std::max(from.first_head, to.first_head);
  const int heads = std::min(from.first_head + from.heads, to.first_head + to.heads) - first_head;
  if (heads <= 0 || pairs.count == 0) return;
  const std::int64_t task_rows =
      divide_up(kElementsPerTask, std::int64_t{to.batch} * heads * to.dim);
  run_tasks(pool, divide_up(pairs.count, task_rows), [&](std::int64_t task, int /*thread*/) {
    const std::int64_t end = std::min(pairs.count, (task + 1) * task_rows);
    for (std::int64_t pair = task * task_rows; pair < end; ++pair) {
      const std::int64_t from_row = pairs.from_rows ? pairs.from_rows[pair] : pair;
      const std::int64_t to_row = pairs.to_rows ? pairs.to_rows[pair] : pair;
      for (int batch = 0; batch < to.batch; ++batch) {
        visit(PairedRow{from_row, to_row, {batch, first_head}, heads});
      }
    }
  });
}

void merge_head(const MergeArguments& arguments, const PairedRow& row, Head head) {
  constexpr float kNothingSeen = -std::numeric_limits<float>::infinity();
  const float from_lse = statistic_at(arguments.from_lse, row.from_row, head);
  if (from_lse == kNothingSeen) return;
  float& to_lse = statistic_at(arguments.to_lse, row.to_row, head);
  const Run from = run_at(arguments.from_o, row.from_row, head);
  const Run to = run_at(arguments.to_o, row.to_row, head);
  if (to_lse == kNothingSeen) {
    copy_run(from, to, arguments.to_o.dim);
    to_lse = from_lse;
    return;
  }
  const float ratio = std::exp(-std::abs(from_lse - to_lse));
  const float heavier = 1 / (1 + ratio), lighter = ratio * heavier;
  const bool from_leads = from_lse > to_lse;
  blend_run(from, from_leads ? heavier : lighter, to, from_leads ? lighter : heavier,
            arguments.to_o.dim);
  to_lse = std::max(from_lse, to_lse) + std::log1p(ratio);
}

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
  for_each_pair({o, d_o, {.count = o.rows}}, pool, [&](const PairedRow& row) {
    for (Head head = row.first; head.head < row.first.head + row.heads; ++head.head) {
      statistic_at(arguments.delta, row.to_row, head) =
          dot_runs(run_at(o, row.from_row, head), run_at(d_o, row.to_row, head), o.dim);
    }
  });
}

void merge(const MergeArguments& arguments, ThreadPool* pool) {
  for_each_pair({arguments.from_o, arguments.to_o, arguments.rows}, pool,
                [&](const PairedRow& row) {
                  for (Head head = row.first; head.head < row.first.head + row.heads; ++head.head) {
                    merge_head(arguments, row, head);
                  }
                });
}

void accumulate(const MoveArguments& arguments, ThreadPool* pool) {
  for_each_pair(arguments, pool, [&](const PairedRow& row) {
    blend_run(run_at(arguments.from, row.from_row, row.first), 1,
              run_at(arguments.to, row.to_row, row.first), 1, row.heads * arguments.to.dim);
  });
}

void copy(const MoveArguments& arguments, ThreadPool* pool) {
  for_each_pair(arguments, pool, [&](const PairedRow& row) {
    copy_run(run_at(arguments.from, row.from_row, row.first),
             run_at(arguments.to, row.to_row, row.first), row.heads * arguments.to.dim);
  });
}

void fill(const TensorView& view, float value, ThreadPool* pool) {
  Slice values;
  values.fill(value);
  const Run all{static_cast<std::byte*>(view.data), view.type};
  run_tasks(pool, divide_up(view.elements(), kElementsPerTask),
            [&](std::int64_t task, int /*thread*/) {
              const std::int64_t first = task * kElementsPerTask;
              for_each_slice(std::min(kElementsPerTask, view.elements() - first),
                             [&](std::int64_t index, int size) {
                               from_floats(values.data(), size, view.type, all.at(first + index));
                             });
            });
}

}  // namespace attn2d::cpu
