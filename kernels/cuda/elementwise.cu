#include <cfloat>
#include <cmath>
#include <cstdint>

#include "attn2d/kernels/cuda/launch.cuh"
#include "attn2d/kernels/cuda/register_tile.cuh"
#include "attn2d/kernels/operands.hpp"

// Memory-bound kernels. A few neighbouring lanes share each vector. They move packets of kWide
// elements, or single elements where the head size does not allow those.
namespace attn2d::cuda {
namespace {

constexpr int kWide = 8;
/// For each lane and source. With one, finding the addresses would take longer than memory does.
constexpr int kPackets = 2;

/// A kernel's arguments, and how its grid is laid over the vectors.
template <typename Arguments>
struct ByVectors {
  Arguments arguments;
  int lane_bits;  ///< 2 to this power lanes share a vector
  int blocks_per_target;

  ATTN2D_DEVICE int lanes() const { return 1 << lane_bits; }
  ATTN2D_DEVICE int lane() const { return thread_index() & (lanes() - 1); }
  ATTN2D_DEVICE int target() const { return block_index() / blocks_per_target; }
  ATTN2D_DEVICE std::int64_t vector() const {
    const std::int64_t block = block_index() % blocks_per_target;
    return (block * kThreadsPerBlock + thread_index()) >> lane_bits;
  }
};

template <typename Arguments>
void launch_by_vectors(void (*wide)(ByVectors<Arguments>), void (*narrow)(ByVectors<Arguments>),
                       int dim, std::int64_t targets, std::int64_t vectors, StreamHandle stream,
                       const Arguments& arguments) {
  const int width = dim % kWide == 0 ? kWide : 1;
  int lane_bits = 0;
  while ((1 << lane_bits) < kWarpSize && (kPackets * width << lane_bits) < dim) ++lane_bits;
  const std::int64_t blocks = tiles_for(vectors << lane_bits, kThreadsPerBlock);
  launch(width == kWide ? wide : narrow, targets * blocks, stream,
         ByVectors<Arguments>{arguments, lane_bits, static_cast<int>(blocks)});
}

/// One lane's part of a sum, or of a merge that proceeds as an online softmax does.
template <int kWidth>
struct RunningSum {
  int first_column, column_step;
  Packet<float, kWidth> total[kPackets] = {};
  float highest = -FLT_MAX;  ///< not -inf, whose differences are NaN
  float weights = 0;

  ATTN2D_DEVICE void add(const CombineArguments& combine, const lowered::Operand& source,
                         VectorIndex own) {
    const DataType type = type_of(combine, source);
    const char* const vector = vector_at(combine, source.data, type, own);
    // Every load starts before the first is needed.
    const float lse = combine.merges
                          ? load_global<float>(vector_at(combine, source.lse, DataType::kFp32, own))
                          : 0;
    Packet<float, kWidth> values[kPackets] = {};
    // A packet past the end repeats the first, and is never stored.
    const int second_column =
        first_column + column_step < combine.dim ? first_column + column_step : first_column;
    if (type == DataType::kFp32) {
      values[0] = load_floats<kWidth>(vector, DataType::kFp32, first_column);
      values[1] = load_floats<kWidth>(vector, DataType::kFp32, second_column);
    } else if (type == DataType::kBf16) {
      values[0] = load_floats<kWidth>(vector, DataType::kBf16, first_column);
      values[1] = load_floats<kWidth>(vector, DataType::kBf16, second_column);
    } else {
      values[0] = load_floats<kWidth>(vector, DataType::kFp16, first_column);
      values[1] = load_floats<kWidth>(vector, DataType::kFp16, second_column);
    }
    const float higher = fmaxf(highest, lse);
    const float kept = combine.merges ? expf(highest - higher) : 1;
    const float weight = combine.merges ? expf(lse - higher) : 1;
#pragma unroll
    for (int packet = 0; packet < kPackets; ++packet) {
#pragma unroll
      for (int i = 0; i < kWidth; ++i) {
        const float value = weight == 0 ? 0 : values[packet].values[i];
        total[packet].values[i] = kept * total[packet].values[i] + weight * value;
      }
    }
    highest = higher;
    weights = kept * weights + weight;
  }

  ATTN2D_DEVICE void store(const CombineArguments& combine, const lowered::Operand& target,
                           VectorIndex own) {
    const DataType type = type_of(combine, target);
    char* const vector = vector_at(combine, target.data, type, own);
    const float factor = combine.merges ? 1 / weights : 1;
#pragma unroll
    for (int packet = 0; packet < kPackets; ++packet) {
      const int column = first_column + packet * column_step;
#pragma unroll
      for (float& value : total[packet].values) {
        value = weights == 0 ? combine.nothing : factor * value;
      }
      if (column < combine.dim) store_floats(vector, type, column, total[packet]);
    }
  }
};

template <int kWidth>
ATTN2D_KERNEL void combine_kernel(const ByVectors<CombineArguments> grid) {
  const CombineArguments& combine = grid.arguments;
  const lowered::Operand& target = combine.operands[combine.first_target + grid.target()];
  const std::int64_t sequence_row = grid.vector() / target.heads;
  const VectorIndex index{static_cast<int>(sequence_row / combine.batch),
                          static_cast<int>(sequence_row % combine.batch),
                          static_cast<int>(grid.vector() % target.heads)};
  const VectorIndex written = own_index(combine, target, index);

  bool changes = false;
  float lse = 0;
  const int column_step = grid.lanes() * kWidth;
  for (int column = grid.lane() * kWidth; written.exists() && column < combine.dim;
       column += kPackets * column_step) {
    RunningSum<kWidth> sum{column, column_step};
    changes = target.in_place == 0;
    // In place, the target comes last, and only if another source covers it.
    for (std::int64_t i = target.first_source; i < target.end_source + target.in_place; ++i) {
      if (i == target.end_source && !changes) break;
      const lowered::Operand& source = i < target.end_source ? combine.operands[i] : target;
      const VectorIndex own = own_index(combine, source, index);
      if (!own.exists()) continue;
      changes = true;
      sum.add(combine, source, own);
    }
    if (changes) sum.store(combine, target, written);
    lse = sum.highest + logf(sum.weights);
  }
  if (!combine.merges) return;
  sync_warp();  // Every lane has read the old log-sum-exp.
  if (changes && grid.lane() == 0) {
    store_global(vector_at(combine, target.lse, DataType::kFp32, written), lse);
  }
}

template <int kWidth>
ATTN2D_KERNEL void row_dot_kernel(const ByVectors<RowDotArguments> grid) {
  const RowDotArguments& arguments = grid.arguments;
  const TensorView& o = arguments.o;
  const TensorView& d_o = arguments.d_o;
  // Lanes past the last vector have no columns, and stay for the shuffles.
  const int dim = grid.vector() < arguments.delta.elements() ? o.dim : 0;
  char* const output = vector_of(o, grid.vector());
  char* const delta = vector_of(arguments.delta, grid.vector());
  const char* const gradient = vector_of(d_o, grid.vector());
  const int first_column = grid.lane() * kWidth;

  float sum = 0;
  for (int column = first_column; column < dim; column += grid.lanes() * kWidth) {
    const auto left = load_floats<kWidth>(gradient, d_o.type, column);
    const auto right = arguments.makes_o ? left : load_floats<kWidth>(output, o.type, column);
#pragma unroll
    for (int i = 0; i < kWidth; ++i) sum += left.values[i] * right.values[i];
  }
  for (int distance = grid.lanes() / 2; distance > 0; distance /= 2) {
    sum += shuffle_xor(sum, distance);
  }
  if (dim == 0) return;
  if (!arguments.makes_o) {
    if (grid.lane() == 0) store_global(delta, sum);
    return;
  }
  const float factor = load_global<float>(delta) / sum;
  for (int column = first_column; column < dim; column += grid.lanes() * kWidth) {
    auto packet = load_floats<kWidth>(gradient, d_o.type, column);
#pragma unroll
    for (float& value : packet.values) value *= fabsf(factor) < INFINITY ? factor : 0;
    store_floats(output, o.type, column, packet);
  }
}

}  // namespace

void combine(const CombineArguments& arguments, StreamHandle stream) {
  launch_by_vectors(combine_kernel<kWide>, combine_kernel<1>, arguments.dim, arguments.targets,
                    arguments.most_vectors, stream, arguments);
}

void row_dot(const RowDotArguments& arguments, StreamHandle stream) {
  launch_by_vectors(row_dot_kernel<kWide>, row_dot_kernel<1>, arguments.o.dim, 1,
                    arguments.delta.elements(), stream, arguments);
}

}  // namespace attn2d::cuda
