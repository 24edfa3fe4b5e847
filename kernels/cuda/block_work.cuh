#pragma once

#include <cstdint>

#include "attn2d/kernels/cuda/launch.cuh"
#include "attn2d/kernels/cuda/register_tile.cuh"

// Which rows a block of an attention kernel works on, and what the mask lets them see.
namespace attn2d::cuda {

inline constexpr float kLog2OfE = 1.44269504088896340736F;

struct BlockPlace {
  int first_row;
  int batch;
  int head;  ///< global
  /// The block takes part `split` of the keys that its rows see.
  int split = 0;
  int splits = 1;
};

constexpr std::int64_t blocks_for(const TensorView& view, int resident_rows) {
  return tiles_for(view.rows, resident_rows) * view.batch * view.heads;
}

/// Under a causal mask the last queries and the first keys have the most work, so they start first.
enum class RowOrder : std::uint8_t { kFirstToLast, kLastToFirst };

/// Neighbouring blocks share a head, so that the L2 cache serves what they all stream.
ATTN2D_DEVICE BlockPlace place_of(int block, const TensorView& view, int resident_rows,
                                  RowOrder order) {
  const int tiles = static_cast<int>(tiles_for(view.rows, resident_rows));
  const int tile = order == RowOrder::kFirstToLast ? block % tiles : tiles - 1 - block % tiles;
  const int matrix = block / tiles;
  return {tile * resident_rows, matrix / view.heads, view.first_head + matrix % view.heads};
}

/// What the rows [first_row, first_row + kRows) see of the other side.
template <int kRows>
class RowMask {
 public:
  /// `ranges` has one entry for each row of `view`.
  ATTN2D_DEVICE RowMask(const RowRange* ranges, const TensorView& view, int first_row)
      : ranges_(ranges), first_row_(first_row), last_row_(static_cast<int>(view.rows) - 1) {
    if (first_row > last_row_) return;
    top_ = range_of(0);
    bottom_ = range_of(kRows - 1);
  }

  ATTN2D_DEVICE RowRange tiles(int width) const { return visible_tiles(top_, bottom_, width); }

  ATTN2D_DEVICE TileClass classify(int first_column, int width) const {
    return classify_tile(top_, bottom_, {first_column, first_column + width});
  }

  /// Sets what is not seen to `hidden`. That includes columns past the other side's last row.
  template <int kColumns>
  ATTN2D_DEVICE void apply(RegisterTile<kRows, kColumns>& tile, int first_column,
                           float hidden) const {
    RowRange seen[kRows / 8];
#pragma unroll
    for (int slot = 0; slot < kRows / 8; ++slot) seen[slot] = range_of(row_of_slot(slot));
    tile.for_each([&](int slot, int entry) {
      const int column = first_column + column_of_entry(entry);
      if (column < seen[slot].begin || column >= seen[slot].end) tile.at(slot, entry) = hidden;
    });
  }

 private:
  /// Rows past the edge borrow the last row's range; their results are never stored.
  ATTN2D_DEVICE RowRange range_of(int row) const {
    const int wanted = first_row_ + row;
    return load_global<RowRange>(ranges_ + (wanted < last_row_ ? wanted : last_row_));
  }

  const RowRange* ranges_;
  int first_row_;
  int last_row_;
  RowRange top_, bottom_;
};

/// A tile of Q or K and the matching tile of dO or V, side by side.
template <int kRows, int kKeySize, int kValueSize>
struct TilePair {
  static constexpr int kBytes =
      SharedTile<kRows, kKeySize>::kBytes + SharedTile<kRows, kValueSize>::kBytes;

  SharedTile<kRows, kKeySize> key_sized;
  SharedTile<kRows, kValueSize> value_sized;

  ATTN2D_DEVICE explicit TilePair(int offset) : key_sized{offset}, value_sized{key_sized.end()} {}

  ATTN2D_DEVICE void load(const TensorView& key_view, const TensorView& value_view,
                          BlockPlace place) const {
    load_async(key_sized, matrix_of(key_view, place.batch, place.head), place.first_row);
    load_async(value_sized, matrix_of(value_view, place.batch, place.head), place.first_row);
  }
  ATTN2D_DEVICE int end() const { return value_sized.end(); }
};

/// Streams the tiles of K and V that a block's queries see through the shared memory at `offset`,
/// and calls compute(k, v, first key, whether partly hidden) in each warp that sees any of a tile.
/// The block's resident tiles arrive by load_resident().
template <int kKeys, int kKeySize, int kValueSize, int kWarpRows, typename Load, typename Compute>
ATTN2D_DEVICE void for_each_key_tile(const AttentionInputs& inputs, BlockPlace place,
                                     const RowMask<kWarpRows>& warp_mask, int offset,
                                     Load load_resident, Compute compute) {
  using Stage = TilePair<kKeys, kKeySize, kValueSize>;
  RowRange tiles =
      RowMask<kWarpRows * kWarpsPerBlock>(inputs.key_rows, inputs.q, place.first_row).tiles(kKeys);
  const int share = (tiles.end - tiles.begin + place.splits - 1) / place.splits;
  tiles.begin += place.split * share;
  if (tiles.end > tiles.begin + share) tiles.end = tiles.begin + share;
  if (tiles.begin >= tiles.end) return;
  const int kv_head = place.head / inputs.group_size;
  const auto stage_of = [&](int step) { return Stage(offset + step % kStages * Stage::kBytes); };
  const auto first_key_of = [&](int step) { return (tiles.begin + step) * kKeys; };

  load_resident();
  run_double_buffered(
      tiles.end - tiles.begin,
      [&](int step) {
        stage_of(step).load(inputs.k, inputs.v, {first_key_of(step), place.batch, kv_head});
      },
      [&](int step) {
        const TileClass seen = warp_mask.classify(first_key_of(step), kKeys);
        if (seen == TileClass::kEmpty) return;
        const Stage stage = stage_of(step);
        compute(stage.key_sized, stage.value_sized, first_key_of(step),
                seen == TileClass::kPartial);
      });
}

}  // namespace attn2d::cuda
