#include <algorithm>
#include <cmath>
#include <cstdint>
#include <initializer_list>

#include "attn2d/kernels/cuda/launch.cuh"
#include "attn2d/kernels/cuda/register_tile.cuh"

// Memory-bound kernels. Each comes for packets of kWide elements, and for single elements where a
// head size or an address does not allow those.
namespace attn2d::cuda {
namespace {

constexpr int kWide = 4;

bool allow_wide_packets(std::initializer_list<TensorView> views) {
  return std::all_of(views.begin(), views.end(), [](const TensorView& view) {
    const int packet_bytes = kWide * element_bytes(view.type);
    return view.dim % kWide == 0 && reinterpret_cast<std::uintptr_t>(view.data) % packet_bytes == 0;
  });
}

/// One head's vector in a pair of rows.
struct VectorPlace {
  std::int64_t from_row, to_row;
  int batch, head;

  ATTN2D_DEVICE char* in_source(const TensorView& view) const {
    return vector_of(view, from_row, batch, head);
  }
  ATTN2D_DEVICE char* in_target(const TensorView& view) const {
    return vector_of(view, to_row, batch, head);
  }
};

/// The vectors that two views both hold on the paired rows.
class CommonVectors {
 public:
  constexpr CommonVectors(const TensorView& from, const TensorView& to, const RowPairs& rows)
      : rows_(rows),
        batch_(from.batch),
        first_head_(std::max(from.first_head, to.first_head)),
        heads_(std::min(from.first_head + from.heads, to.first_head + to.heads) - first_head_) {}

  constexpr std::int64_t count() const { return heads_ > 0 ? rows_.count * batch_ * heads_ : 0; }

  ATTN2D_DEVICE VectorPlace at(std::int64_t index) const {
    const std::int64_t pair = index / (batch_ * heads_);
    const int within_row = static_cast<int>(index - pair * batch_ * heads_);
    return {row_in(rows_.from_rows, pair), row_in(rows_.to_rows, pair), within_row / heads_,
            first_head_ + within_row % heads_};
  }

 private:
  ATTN2D_DEVICE static std::int64_t row_in(const std::int32_t* rows, std::int64_t pair) {
    return rows == nullptr ? pair : load_global<std::int32_t>(rows + pair);
  }

  RowPairs rows_;
  int batch_, first_head_, heads_;
};

ATTN2D_DEVICE std::int64_t thread_in_grid() {
  return std::int64_t{block_index()} * kThreadsPerBlock + thread_index();
}

/// A thread for each packet.
template <int kWidth, bool kAdd>
ATTN2D_KERNEL void move_kernel(const MoveArguments arguments) {
  const TensorView& from = arguments.from;
  const TensorView& to = arguments.to;
  const CommonVectors vectors(from, to, arguments.rows);
  const int packets = from.dim / kWidth;
  const std::int64_t vector = thread_in_grid() / packets;
  if (vector >= vectors.count()) return;
  const VectorPlace place = vectors.at(vector);
  const int column = static_cast<int>(thread_in_grid() - vector * packets) * kWidth;

  auto packet = load_floats<kWidth>(place.in_source(from), from.type, column);
  if constexpr (kAdd) {
    const auto held = load_floats<kWidth>(place.in_target(to), to.type, column);
#pragma unroll
    for (int i = 0; i < kWidth; ++i) packet.values[i] += held.values[i];
  }
  store_floats(place.in_target(to), to.type, column, packet);
}

template <bool kAdd>
void launch_move(const MoveArguments& arguments, StreamHandle stream) {
  const bool wide = allow_wide_packets({arguments.from, arguments.to});
  const std::int64_t packets = CommonVectors(arguments.from, arguments.to, arguments.rows).count() *
                               (arguments.from.dim / (wide ? kWide : 1));
  launch(wide ? move_kernel<kWide, kAdd> : move_kernel<1, kAdd>,
         tiles_for(packets, kThreadsPerBlock), stream, arguments);
}

/// A warp for each vector.
template <int kWidth>
ATTN2D_KERNEL void merge_kernel(const MergeArguments arguments) {
  const TensorView& from = arguments.from_o;
  const TensorView& to = arguments.to_o;
  const CommonVectors vectors(from, to, arguments.rows);
  if (thread_in_grid() / kWarpSize >= vectors.count()) return;
  const VectorPlace place = vectors.at(thread_in_grid() / kWarpSize);

  const float from_lse = load_global<float>(place.in_source(arguments.from_lse));
  const float to_lse = load_global<float>(place.in_target(arguments.to_lse));
  if (from_lse == -INFINITY) return;
  const float peak = fmaxf(from_lse, to_lse);
  const float from_mass = expf(from_lse - peak);
  const float to_mass = expf(to_lse - peak);
  const float total = from_mass + to_mass;
  const float from_weight = from_mass / total;
  const float to_weight = to_mass / total;
  sync_warp();  // Every lane has read the old log-sum-exp.
  if (lane_index() == 0) store_global(place.in_target(arguments.to_lse), peak + logf(total));

  for (int column = lane_index() * kWidth; column < to.dim; column += kWarpSize * kWidth) {
    const auto added = load_floats<kWidth>(place.in_source(from), from.type, column);
    auto merged = load_floats<kWidth>(place.in_target(to), to.type, column);
#pragma unroll
    for (int i = 0; i < kWidth; ++i) {
      const float kept = to_lse == -INFINITY ? 0 : to_weight * merged.values[i];
      merged.values[i] = kept + from_weight * added.values[i];
    }
    store_floats(place.in_target(to), to.type, column, merged);
  }
}

constexpr CommonVectors vectors_of(const RowDotArguments& arguments) {
  return {arguments.o, arguments.delta, RowPairs{arguments.delta.rows}};
}

/// A warp for each vector.
template <int kWidth>
ATTN2D_KERNEL void row_dot_kernel(const RowDotArguments arguments) {
  const TensorView& o = arguments.o;
  const TensorView& d_o = arguments.d_o;
  const CommonVectors vectors = vectors_of(arguments);
  if (thread_in_grid() / kWarpSize >= vectors.count()) return;
  const VectorPlace place = vectors.at(thread_in_grid() / kWarpSize);

  float sum = 0;
  for (int column = lane_index() * kWidth; column < o.dim; column += kWarpSize * kWidth) {
    const auto left = load_floats<kWidth>(place.in_source(o), o.type, column);
    const auto right = load_floats<kWidth>(place.in_source(d_o), d_o.type, column);
#pragma unroll
    for (int i = 0; i < kWidth; ++i) sum += left.values[i] * right.values[i];
  }
#pragma unroll
  for (int distance = kWarpSize / 2; distance > 0; distance /= 2) sum += shuffle_xor(sum, distance);
  if (lane_index() == 0) store_global(place.in_target(arguments.delta), sum);
}

struct FillArguments {
  TensorView view;
  float value;
};

/// A thread for each packet.
template <int kWidth>
ATTN2D_KERNEL void fill_kernel(const FillArguments arguments) {
  const TensorView& view = arguments.view;
  const std::int64_t first = thread_in_grid() * kWidth;
  if (first >= view.elements()) return;
  Packet<float, kWidth> packet;
#pragma unroll
  for (int i = 0; i < kWidth; ++i) packet.values[i] = arguments.value;
  store_floats(static_cast<char*>(view.data) + first * element_bytes(view.type), view.type, 0,
               packet);
}

}  // namespace

void copy(const MoveArguments& arguments, StreamHandle stream) {
  launch_move<false>(arguments, stream);
}

void accumulate(const MoveArguments& arguments, StreamHandle stream) {
  launch_move<true>(arguments, stream);
}

void merge(const MergeArguments& arguments, StreamHandle stream) {
  const bool wide = allow_wide_packets({arguments.from_o, arguments.to_o});
  const CommonVectors vectors(arguments.from_o, arguments.to_o, arguments.rows);
  launch(wide ? merge_kernel<kWide> : merge_kernel<1>, tiles_for(vectors.count(), kWarpsPerBlock),
         stream, arguments);
}

void row_dot(const RowDotArguments& arguments, StreamHandle stream) {
  const bool wide = allow_wide_packets({arguments.o, arguments.d_o});
  launch(wide ? row_dot_kernel<kWide> : row_dot_kernel<1>,
         tiles_for(vectors_of(arguments).count(), kWarpsPerBlock), stream, arguments);
}

void fill(const TensorView& view, float value, StreamHandle stream) {
  const bool wide = allow_wide_packets({view});
  launch(wide ? fill_kernel<kWide> : fill_kernel<1>,
         tiles_for(view.elements() / (wide ? kWide : 1), kThreadsPerBlock), stream,
         FillArguments{view, value});
}

}  // namespace attn2d::cuda
