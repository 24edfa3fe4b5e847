#pragma once

#include <cstdint>

#include "attn2d/kernels/cuda/global_memory.cuh"

namespace attn2d::cuda {

/// What one thread copies and one row of an ldmatrix reads.
inline constexpr int kChunkBytes = 16;
inline constexpr int kChunkColumns = kChunkBytes / kInputBytes;
inline constexpr int kPanelChunks = kPanelColumns / kChunkColumns;

/// A tile of 16-bit elements in shared memory. Within a panel, row r keeps chunk c at place
/// c ^ (r % 8), so that eight rows of one chunk, like eight chunks of one row, share no bank.
template <int kRows, int kColumns>
struct SharedTile {
  static_assert(kRows % 16 == 0 && kColumns % 16 == 0);
  static constexpr int kRowBytes = shared_row_bytes(kColumns);
  static constexpr int kBytes = kRows * kRowBytes;

  int offset;

  /// Of the chunk `row` rows below `top`, a multiple of 8. `top` and `panel` are kept apart from
  /// what varies by lane so that they compile to an instruction's constant offset.
  ATTN2D_DEVICE int chunk_offset(int top, int row, int panel, int chunk) const {
    const int lane_part = row * kRowBytes + (chunk ^ (row & 7)) * kChunkBytes;
    return offset + lane_part + (top * kRowBytes + panel * kPanelChunks * kChunkBytes);
  }
  /// `first` is a multiple of 16.
  template <int kCount>
  ATTN2D_DEVICE SharedTile<kCount, kColumns> rows(int first) const {
    return {offset + first * kRowBytes};
  }
  /// The same tile with its columns counted from `first`, the start of a panel.
  ATTN2D_DEVICE SharedTile from_column(int first) const { return {offset + first * kInputBytes}; }
  ATTN2D_DEVICE int end() const { return offset + kBytes; }
};

template <int kRows, int kColumns>
ATTN2D_DEVICE void load_by_chunks(SharedTile<kRows, kColumns> tile, const GlobalMatrix& matrix,
                                  int first_row) {
  const int row = thread_index() / kPanelChunks;
  const int chunk = thread_index() % kPanelChunks;
#pragma unroll
  for (int top = 0; top < kRows; top += kThreadsPerBlock / kPanelChunks) {
#pragma unroll
    for (int panel = 0; panel * kPanelColumns < kColumns; ++panel) {
      const int source_row = first_row + top + row;
      const int column = panel * kPanelColumns + chunk * kChunkColumns;
      const bool present = source_row < matrix.rows && column < matrix.columns;
      const char* source = present ? matrix.row(source_row) + column * kInputBytes : matrix.data;
      copy_async<kChunkBytes>(tile.chunk_offset(top, row, panel, chunk), source, present);
    }
  }
}

template <int kRows, int kColumns>
ATTN2D_DEVICE void load_by_elements(SharedTile<kRows, kColumns> tile, const GlobalMatrix& matrix,
                                    int first_row) {
#pragma unroll 1
  for (int index = thread_index(); index < kRows * kColumns; index += kThreadsPerBlock) {
    const int row = index / kColumns;
    const int column = index % kColumns;
    std::uint16_t bits = 0;
    if (first_row + row < matrix.rows && column < matrix.columns) {
      bits = load_global<std::uint16_t>(matrix.row(first_row + row) + column * kInputBytes);
    }
    const int chunk = column % kPanelColumns / kChunkColumns;
    const int chunk_offset = tile.chunk_offset(0, row, column / kPanelColumns, chunk);
    store_shared(chunk_offset + column % kChunkColumns * kInputBytes, bits);
  }
}

/// The whole block starts to fill a tile from `first_row` on, with zeros past the matrix's edges.
template <int kRows, int kColumns>
ATTN2D_DEVICE void load_async(SharedTile<kRows, kColumns> tile, const GlobalMatrix& matrix,
                              int first_row) {
  if (matrix.is_aligned(kChunkBytes)) {
    load_by_chunks(tile, matrix, first_row);
  } else {
    load_by_elements(tile, matrix, first_row);
  }
}

/// One fp32 number for each row of a tile.
template <int kRows>
struct SharedVector {
  static constexpr int kElementBytes = sizeof(float);
  static constexpr int kBytes = kRows * kElementBytes;

  int offset;

  ATTN2D_DEVICE float at(int row) const { return load_shared<float>(offset + row * kElementBytes); }
  ATTN2D_DEVICE int end() const { return offset + kBytes; }
};

template <int kRows>
ATTN2D_DEVICE void load_async(SharedVector<kRows> vector, const GlobalMatrix& matrix,
                              int first_row) {
  static_assert(kRows <= kThreadsPerBlock);
  constexpr int kElementBytes = SharedVector<kRows>::kElementBytes;
  const int row = thread_index();
  if (row >= kRows) return;
  const bool present = first_row + row < matrix.rows;
  copy_async<kElementBytes>(vector.offset + row * kElementBytes,
                            matrix.row(present ? first_row + row : 0), present);
}

/// Runs compute(step), for one step or more, while load(step + 1) fills the other stage. The first
/// wait also covers loads that were started before the call.
template <typename Load, typename Compute>
ATTN2D_DEVICE void run_double_buffered(int steps, Load load, Compute compute) {
  load(0);
#pragma unroll 1
  for (int step = 0; step < steps; ++step) {
    commit_copies();
    wait_for_copies();
    // Shows this stage to every thread, and proves that no warp still reads the other.
    sync_block();
    if (step + 1 < steps) load(step + 1);
    compute(step);
  }
}

}  // namespace attn2d::cuda
