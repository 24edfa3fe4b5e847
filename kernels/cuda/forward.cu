#include <cmath>

#include <algorithm>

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

/// `o` and `lse` hold the whole batch once for each split, which costs the kernel no register.
struct SplitForwardArguments {
  AttentionInputs inputs;
  TensorView o, lse;
  int splits;
};

/// O = softmax(scale Q K^T) V, for one tile of queries of one head.
template <DataType kType, int kKeySize, int kValueSize>
ATTN2D_KERNEL void forward_kernel(const SplitForwardArguments arguments) {
  constexpr Tiling kTiling = forward_tiling({kKeySize, kValueSize});
  constexpr int kQueries = kTiling.resident_rows();
  constexpr int kWarpRows = kTiling.warp_rows;
  const AttentionInputs& inputs = arguments.inputs;
  const BlockPlace output = place_of(block_index(), arguments.o, kQueries, RowOrder::kLastToFirst);
  const BlockPlace place{output.first_row, output.batch % inputs.q.batch, output.head,
                         output.batch / inputs.q.batch, arguments.splits};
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

  softmax.finish(o, matrix_of(arguments.lse, output.batch, output.head), first_query);
  store<kType>(o, matrix_of(arguments.o, output.batch, output.head), first_query);
}

struct SplitMergeArguments {
  TensorView partial_o, partial_lse;  ///< in fp32, as in SplitForwardArguments
  TensorView o, lse;
  int splits;
};

/// A thread merges one element of O over all splits.
ATTN2D_KERNEL void merge_splits_kernel(const SplitMergeArguments arguments) {
  const std::int64_t element = std::int64_t{block_index()} * kThreadsPerBlock + thread_index();
  if (element >= arguments.o.elements()) return;
  const std::int64_t vector = element / arguments.o.dim;
  const auto partial = [&](const TensorView& view, int split, std::int64_t index) {
    const std::int64_t row_elements = std::int64_t{arguments.o.batch} * view.heads * view.dim;
    const std::int64_t split_row = index / row_elements * arguments.splits + split;
    return load_global<float>(static_cast<const float*>(view.data) + split_row * row_elements +
                              index % row_elements);
  };
  float peak = -INFINITY;
  for (int split = 0; split < arguments.splits; ++split) {
    peak = fmaxf(peak, partial(arguments.partial_lse, split, vector));
  }
  float total = 0;
  float sum = 0;
  for (int split = 0; split < arguments.splits && peak != -INFINITY; ++split) {
    const float weight = expf(partial(arguments.partial_lse, split, vector) - peak);
    total += weight;
    sum += weight * partial(arguments.partial_o, split, element);
  }
  const int column = static_cast<int>(element % arguments.o.dim);
  store_floats<1>(vector_of(arguments.o, vector), arguments.o.type, column,
                  {{total == 0 ? 0 : sum / total}});
  if (column == 0) store_global(vector_of(arguments.lse, vector), peak + logf(total));
}

template <DataType kType, int kKeySize, int kValueSize>
struct ForwardLauncher {
  static void run(const SplitForwardArguments& arguments, StreamHandle stream) {
    constexpr Tiling kTiling = forward_tiling({kKeySize, kValueSize});
    launch<kTiling.shared_bytes>(forward_kernel<kType, kKeySize, kValueSize>,
                                 blocks_for(arguments.o, kTiling.resident_rows()), stream,
                                 arguments);
  }
};

std::int64_t bytes_of_split(const AttentionInputs& inputs) {
  return inputs.q.rows * inputs.q.batch * inputs.q.heads * (inputs.v.dim + 1) *
         element_bytes(DataType::kFp32);
}

/// As many as give every processor of a large GPU two blocks, and every block enough keys to pay
/// for its partial result.
int key_splits(const AttentionInputs& inputs) {
  constexpr std::int64_t kBlocksWanted = 288;
  constexpr std::int64_t kFewestKeys = 256;
  constexpr int kMostQueries = 64;
  const std::int64_t blocks = blocks_for(inputs.q, kMostQueries);
  if (blocks == 0 || inputs.q.rows > kMostQueries) return 1;
  return static_cast<int>(
      std::max<std::int64_t>(1, std::min(kBlocksWanted / blocks, inputs.k.rows / kFewestKeys)));
}

}  // namespace

std::int64_t forward_workspace_bytes(const AttentionInputs& inputs) {
  return key_splits(inputs) > 1 ? key_splits(inputs) * bytes_of_split(inputs) : 0;
}

void attend(const ForwardArguments& arguments, StreamHandle stream, void* workspace) {
  const int splits = workspace == nullptr ? 1 : key_splits(arguments.inputs);
  SplitForwardArguments split{arguments.inputs, arguments.o, arguments.lse, splits};
  if (splits > 1) {
    const TensorView& o = arguments.o;
    split.o = {workspace, DataType::kFp32, o.rows, splits * o.batch, o.first_head, o.heads, o.dim};
    split.lse = {static_cast<float*>(workspace) + split.o.elements(),
                 DataType::kFp32,
                 o.rows,
                 splits * o.batch,
                 o.first_head,
                 o.heads};
  }
  launch_for_inputs<ForwardLauncher>(split, stream);
  if (splits == 1) return;
  launch(merge_splits_kernel, tiles_for(arguments.o.elements(), kThreadsPerBlock), stream,
         SplitMergeArguments{split.o, split.lse, arguments.o, arguments.lse, splits});
}

}  // namespace attn2d::cuda
