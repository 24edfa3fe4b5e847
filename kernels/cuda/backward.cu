#include <algorithm>

#include "attn2d/kernels/cuda/block_work.cuh"

// With P = exp(scale Q K^T - lse) and dS = P * (dO V^T - delta):
//   dQ = scale dS K      dK = scale dS^T Q      dV = P^T dO
// One kernel sums over keys and another over queries. Computing P and dS in both takes seven matrix
// products instead of five, but no two blocks add to one number, so the bits never vary.
namespace attn2d::cuda {
namespace {

template <int kRows>
ATTN2D_DEVICE RowValues<kRows> load_row_values(const GlobalMatrix& vector, int first_row,
                                               float factor) {
  RowValues<kRows> values(0);
#pragma unroll
  for (int slot = 0; slot < RowValues<kRows>::kSlots; ++slot) {
    const int row = first_row + row_of_slot(slot);
    if (row < vector.rows) values[slot] = load_global<float>(vector.row(row)) * factor;
  }
  return values;
}

/// dQ for one tile of queries of one head.
template <DataType kType, int kKeySize, int kValueSize>
ATTN2D_KERNEL void query_gradient_kernel(const BackwardArguments arguments) {
  constexpr Tiling kTiling = query_gradient_tiling({kKeySize, kValueSize});
  constexpr int kQueries = kTiling.resident_rows();
  constexpr int kWarpRows = kTiling.warp_rows;
  const AttentionInputs& inputs = arguments.inputs;
  const BlockPlace place = place_of(block_index(), inputs.q, kQueries, RowOrder::kLastToFirst);
  const int first_query = place.first_row + warp_index() * kWarpRows;
  const RowMask<kWarpRows> mask(inputs.key_rows, inputs.q, first_query);

  const TilePair<kQueries, kKeySize, kValueSize> resident(0);
  const auto q = resident.key_sized.template rows<kWarpRows>(warp_index() * kWarpRows);
  const auto d_o = resident.value_sized.template rows<kWarpRows>(warp_index() * kWarpRows);
  auto lse = load_row_values<kWarpRows>(matrix_of(arguments.lse, place.batch, place.head),
                                        first_query, kLog2OfE);
  auto delta = load_row_values<kWarpRows>(matrix_of(arguments.delta, place.batch, place.head),
                                          first_query, 1);
  const float score_scale = inputs.scale * kLog2OfE;
  RegisterTile<kWarpRows, kKeySize> dq;

  for_each_key_tile<kTiling.streamed_rows, kKeySize, kValueSize>(
      inputs, place, mask, resident.end(), [&] { resident.load(inputs.q, arguments.d_o, place); },
      [&](auto k, auto v, int first_key, bool partly_hidden) {
        auto p = times_transpose<kType>(q, k);
        p.for_each([&](int slot, int entry) {
          p.at(slot, entry) = fast_exp2(p.at(slot, entry) * score_scale - lse[slot]);
        });
        if (partly_hidden) mask.apply(p, first_key, 0);
        auto ds = times_transpose<kType>(d_o, v);
        ds.for_each([&](int slot, int entry) {
          ds.at(slot, entry) = p.at(slot, entry) * (ds.at(slot, entry) - delta[slot]);
        });
        add_product<kType>(dq, ds, k);
      });

  dq.for_each([&](int slot, int entry) { dq.at(slot, entry) *= inputs.scale; });
  store<kType>(dq, matrix_of(arguments.dq, place.batch, place.head), first_query);
}

/// What a tile of queries brings to the keys.
template <int kQueries, int kKeySize, int kValueSize>
struct QueryStage {
  using Tiles = TilePair<kQueries, kKeySize, kValueSize>;
  static constexpr int kBytes = Tiles::kBytes + 2 * SharedVector<kQueries>::kBytes;

  Tiles q_and_d_o;
  SharedVector<kQueries> lse, delta;

  ATTN2D_DEVICE explicit QueryStage(int offset)
      : q_and_d_o(offset), lse{q_and_d_o.end()}, delta{lse.end()} {}

  ATTN2D_DEVICE void load(const BackwardArguments& arguments, BlockPlace place) const {
    q_and_d_o.load(arguments.inputs.q, arguments.d_o, place);
    load_async(lse, matrix_of(arguments.lse, place.batch, place.head), place.first_row);
    load_async(delta, matrix_of(arguments.delta, place.batch, place.head), place.first_row);
  }
};

/// The mirror of for_each_key_tile: streams the query tiles that see a block's keys, of every head
/// of q that shares them, and calls compute(stage, first query, whether partly hidden).
template <int kQueries, int kKeySize, int kValueSize, int kWarpRows, typename Load,
          typename Compute>
ATTN2D_DEVICE void for_each_query_tile(const BackwardArguments& arguments, BlockPlace place,
                                       const RowMask<kWarpRows>& warp_mask, int offset,
                                       Load load_resident, Compute compute) {
  using Stage = QueryStage<kQueries, kKeySize, kValueSize>;
  const AttentionInputs& inputs = arguments.inputs;
  const RowRange tiles =
      RowMask<kWarpRows * kWarpsPerBlock>(arguments.query_rows, inputs.k, place.first_row)
          .tiles(kQueries);
  const int tile_count = tiles.end - tiles.begin;
  const int first_head = std::max(place.head * inputs.group_size, inputs.q.first_head);
  const int end_head =
      std::min((place.head + 1) * inputs.group_size, inputs.q.first_head + inputs.q.heads);
  if (tile_count == 0 || first_head >= end_head) return;
  const auto stage_of = [&](int step) { return Stage(offset + step % kStages * Stage::kBytes); };
  const auto first_query_of = [&](int step) {
    return (tiles.begin + step % tile_count) * kQueries;
  };

  load_resident();
  run_double_buffered(
      tile_count * (end_head - first_head),
      [&](int step) {
        const int head = first_head + step / tile_count;
        stage_of(step).load(arguments, {first_query_of(step), place.batch, head});
      },
      [&](int step) {
        const TileClass seen = warp_mask.classify(first_query_of(step), kQueries);
        if (seen == TileClass::kEmpty) return;
        compute(stage_of(step), first_query_of(step), seen == TileClass::kPartial);
      });
}

/// dK and dV for one tile of keys of one kv head. Here p and ds are transposed: a row is a key.
template <DataType kType, int kKeySize, int kValueSize>
ATTN2D_KERNEL void key_gradient_kernel(const BackwardArguments arguments) {
  constexpr Tiling kTiling = key_gradient_tiling({kKeySize, kValueSize});
  constexpr int kSplits = key_gradient_splits({kKeySize, kValueSize});
  constexpr int kKeys = kTiling.resident_rows();
  constexpr int kWarpRows = kTiling.warp_rows;
  const AttentionInputs& inputs = arguments.inputs;
  const BlockPlace place =
      place_of(block_index() / kSplits, inputs.k, kKeys, RowOrder::kFirstToLast);
  const int first_key = place.first_row + warp_index() * kWarpRows;
  const int dk_column = block_index() % kSplits * (kKeySize / kSplits);
  const int dv_column = block_index() % kSplits * (kValueSize / kSplits);
  const RowMask<kWarpRows> mask(arguments.query_rows, inputs.k, first_key);

  const TilePair<kKeys, kKeySize, kValueSize> resident(0);
  const auto k = resident.key_sized.template rows<kWarpRows>(warp_index() * kWarpRows);
  const auto v = resident.value_sized.template rows<kWarpRows>(warp_index() * kWarpRows);
  const float score_scale = inputs.scale * kLog2OfE;
  RegisterTile<kWarpRows, kKeySize / kSplits> dk;
  RegisterTile<kWarpRows, kValueSize / kSplits> dv;

  for_each_query_tile<kTiling.streamed_rows, kKeySize, kValueSize>(
      arguments, place, mask, resident.end(), [&] { resident.load(inputs.k, inputs.v, place); },
      [&](auto stage, int first_query, bool partly_hidden) {
        const auto q = stage.q_and_d_o.key_sized;
        const auto d_o = stage.q_and_d_o.value_sized;
        auto p = times_transpose<kType>(k, q);
        p.for_each([&](int slot, int entry) {
          const float lse = stage.lse.at(column_of_entry(entry)) * kLog2OfE;
          p.at(slot, entry) = fast_exp2(p.at(slot, entry) * score_scale - lse);
        });
        if (partly_hidden) mask.apply(p, first_query, 0);
        add_product<kType>(dv, p, d_o.from_column(dv_column));
        auto ds = times_transpose<kType>(v, d_o);
        ds.for_each([&](int slot, int entry) {
          const float delta = stage.delta.at(column_of_entry(entry));
          ds.at(slot, entry) = p.at(slot, entry) * (ds.at(slot, entry) - delta);
        });
        add_product<kType>(dk, ds, q.from_column(dk_column));
      });

  dk.for_each([&](int slot, int entry) { dk.at(slot, entry) *= inputs.scale; });
  store<kType>(dk, matrix_of(arguments.dk, place.batch, place.head).from_column(dk_column),
               first_key);
  store<kType>(dv, matrix_of(arguments.dv, place.batch, place.head).from_column(dv_column),
               first_key);
}

template <DataType kType, int kKeySize, int kValueSize>
struct BackwardLauncher {
  static void run(const BackwardArguments& arguments, StreamHandle stream) {
    constexpr HeadSizes kSizes{kKeySize, kValueSize};
    constexpr Tiling kByQueries = query_gradient_tiling(kSizes);
    constexpr Tiling kByKeys = key_gradient_tiling(kSizes);
    const AttentionInputs& inputs = arguments.inputs;
    launch<kByQueries.shared_bytes>(query_gradient_kernel<kType, kKeySize, kValueSize>,
                                    blocks_for(inputs.q, kByQueries.resident_rows()), stream,
                                    arguments);
    launch<kByKeys.shared_bytes>(
        key_gradient_kernel<kType, kKeySize, kValueSize>,
        blocks_for(inputs.k, kByKeys.resident_rows()) * key_gradient_splits(kSizes), stream,
        arguments);
  }
};

}  // namespace

void attend_backward(const BackwardArguments& arguments, StreamHandle stream) {
  launch_for_inputs<BackwardLauncher>(arguments, stream);
}

}  // namespace attn2d::cuda
