#include <cmath>

#include "attn2d/kernels/cuda/block_work.cuh"

namespace attn2d::cuda {
namespace {

/// A softmax whose columns arrive tile by tile. Scores are in units of log 2.
template <int kRows>
class OnlineSoftmax {
 public:
  /// Turns scores into weights relative to the new peak, and brings `output` to that peak.
  template <typename Scores, typename Output>
  ATTN2D_DEVICE void absorb(Scores& scores, float scale, Output& output) {
    RowValues<kRows> largest(-INFINITY), shift(0), decay(0);
    scores.for_each(
        [&](int slot, int entry) { largest[slot] = fmaxf(largest[slot], scores.at(slot, entry)); });
#pragma unroll
    for (int slot = 0; slot < Scores::kSlots; ++slot) {
      const float peak = fmaxf(peak_[slot], max_across_row(largest[slot]) * scale);
      // A row that has seen nothing yet must not subtract -inf from -inf.
      shift[slot] = peak == -INFINITY ? 0 : peak;
      decay[slot] = fast_exp2(peak_[slot] - shift[slot]);
      peak_[slot] = peak;
      total_[slot] *= decay[slot];
    }
    scores.for_each([&](int slot, int entry) {
      scores.at(slot, entry) = fast_exp2(scores.at(slot, entry) * scale - shift[slot]);
      total_[slot] += scores.at(slot, entry);
    });
    output.for_each([&](int slot, int entry) { output.at(slot, entry) *= decay[slot]; });
  }

  /// Normalises `output` and writes the natural log-sum-exp of each row.
  template <typename Output>
  ATTN2D_DEVICE void finish(Output& output, const GlobalMatrix& lse, int first_row) {
    RowValues<kRows> reciprocal(0);
#pragma unroll
    for (int slot = 0; slot < Output::kSlots; ++slot) {
      const float total = sum_across_row(total_[slot]);
      reciprocal[slot] = total == 0 ? 0 : 1 / total;
      const int row = first_row + row_of_slot(slot);
      if (row < lse.rows && column_of_entry(0) == 0) {
        store_global(lse.row(row), peak_[slot] * (1 / kLog2OfE) + logf(total));
      }
    }
    output.for_each([&](int slot, int entry) { output.at(slot, entry) *= reciprocal[slot]; });
  }

 private:
  RowValues<kRows> peak_{-INFINITY};
  RowValues<kRows> total_{0};  ///< of this thread's columns alone
};

/// O = softmax(scale Q K^T) V, for one tile of queries of one head.
template <DataType kType, int kKeySize, int kValueSize>
ATTN2D_KERNEL void forward_kernel(const ForwardArguments arguments) {
  constexpr Tiling kTiling = forward_tiling({kKeySize, kValueSize});
  constexpr int kQueries = kTiling.resident_rows();
  constexpr int kWarpRows = kTiling.warp_rows;
  const AttentionInputs& inputs = arguments.inputs;
  const BlockPlace place = place_of(block_index(), inputs.q, kQueries, RowOrder::kLastToFirst);
  const int first_query = place.first_row + warp_index() * kWarpRows;
  const RowMask<kWarpRows> mask(inputs.key_rows, inputs.q, first_query);

  const SharedTile<kQueries, kKeySize> resident{0};
  const auto q = resident.template rows<kWarpRows>(warp_index() * kWarpRows);
  RegisterTile<kWarpRows, kValueSize> o;
  OnlineSoftmax<kWarpRows> softmax;

  for_each_key_tile<kTiling.streamed_rows, kKeySize, kValueSize>(
      inputs, place, mask, resident.end(),
      [&] { load_async(resident, matrix_of(inputs.q, place.batch, place.head), place.first_row); },
      [&](auto k, auto v, int first_key, bool partly_hidden) {
        auto p = times_transpose<kType>(q, k);
        if (partly_hidden) mask.apply(p, first_key, -INFINITY);
        softmax.absorb(p, inputs.scale * kLog2OfE, o);
        add_product<kType>(o, p, v);
      });

  softmax.finish(o, matrix_of(arguments.lse, place.batch, place.head), first_query);
  store<kType>(o, matrix_of(arguments.o, place.batch, place.head), first_query);
}

template <DataType kType, int kKeySize, int kValueSize>
struct ForwardLauncher {
  static void run(const ForwardArguments& arguments, StreamHandle stream) {
    constexpr Tiling kTiling = forward_tiling({kKeySize, kValueSize});
    launch<kTiling.shared_bytes>(forward_kernel<kType, kKeySize, kValueSize>,
                                 blocks_for(arguments.inputs.q, kTiling.resident_rows()), stream,
                                 arguments);
  }
};

}  // namespace

void attend(const ForwardArguments& arguments, StreamHandle stream) {
  launch_for_inputs<ForwardLauncher>(arguments, stream);
}

}  // namespace attn2d::cuda
