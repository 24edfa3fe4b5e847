#pragma once

#include <cstdint>

// Only constexpr code on plain values here, so that CUDA kernels can use it too.
namespace attn2d {

/// The rows [begin, end) of the other side that one row sees. Both ends never decrease from one
/// row to the next, so a tile's first and last rows speak for all between them.
struct RowRange {
  std::int32_t begin = 0;
  std::int32_t end = 0;
};

enum class TileClass : std::uint8_t { kEmpty, kPartial, kFull };

/// Classes a tile from what its first and last rows see and from the columns that it covers.
constexpr TileClass classify_tile(RowRange first_row, RowRange last_row, RowRange columns) {
  const bool none_seen = first_row.begin >= last_row.end;
  if (none_seen || columns.end <= first_row.begin || columns.begin >= last_row.end) {
    return TileClass::kEmpty;
  }
  const bool all_seen = last_row.begin <= columns.begin && columns.end <= first_row.end;
  return all_seen ? TileClass::kFull : TileClass::kPartial;
}

/// The column tiles, `width` wide, that classify_tile does not call empty.
constexpr RowRange visible_tiles(RowRange first_row, RowRange last_row, std::int32_t width) {
  if (first_row.begin >= last_row.end) return {};
  return {first_row.begin / width, (last_row.end + width - 1) / width};
}

}  // namespace attn2d
