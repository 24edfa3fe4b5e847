#pragma once

#include <array>

// How the attention kernels cut their work. A block keeps a `resident` tile of one side in shared
// memory, each warp owning some of its rows, and streams the other side past it through two stages.
namespace attn2d::cuda {

inline constexpr int kWarpSize = 32;
inline constexpr int kWarpsPerBlock = 4;
inline constexpr int kThreadsPerBlock = kWarpsPerBlock * kWarpSize;
inline constexpr int kStages = 2;
inline constexpr int kInputBytes = 2;

/// The least that any GPU since sm_80 gives a block (sm_86, sm_89, sm_120).
inline constexpr int kMaxSharedBytes = 99 * 1024;

struct HeadSizes {
  int key;  ///< of Q and K
  int value;
};

/// Other sizes are padded with zeros, in shared memory only, to the first entry that holds them.
inline constexpr std::array<HeadSizes, 6> kCompiledHeadSizes{
    {{64, 64}, {80, 80}, {96, 96}, {128, 128}, {192, 128}, {256, 256}}};
inline constexpr int kMaxHeadSize = kCompiledHeadSizes.back().value;

/// A row in shared memory is a whole number of panels, each of which spans all 32 banks.
inline constexpr int kPanelColumns = 64;
constexpr int shared_row_bytes(int columns) {
  return (columns + kPanelColumns - 1) / kPanelColumns * kPanelColumns * kInputBytes;
}

struct Tiling {
  int warp_rows;
  int streamed_rows;
  int shared_bytes;

  constexpr int resident_rows() const { return warp_rows * kWarpsPerBlock; }
};

/// Q is resident, K and V are streamed. Where registers allow, a warp takes 32 rows, so that each
/// fragment of K or V that it loads feeds twice the tensor-core work.
constexpr Tiling forward_tiling(HeadSizes sizes) {
  const int warp_rows = sizes.value <= 128 ? 32 : 16;
  const int streamed_rows = sizes.key <= 64 ? 64 : 32;
  const int key_bytes = shared_row_bytes(sizes.key);
  const int stage_bytes = streamed_rows * (key_bytes + shared_row_bytes(sizes.value));
  return {warp_rows, streamed_rows, warp_rows * kWarpsPerBlock * key_bytes + kStages * stage_bytes};
}

/// For dQ, Q and dO are resident, and K and V are streamed.
constexpr Tiling query_gradient_tiling(HeadSizes sizes) {
  const int warp_rows = 16;
  const int streamed_rows = sizes.key <= 64 ? 64 : sizes.key <= 192 ? 32 : 16;
  const int pair_bytes = shared_row_bytes(sizes.key) + shared_row_bytes(sizes.value);
  return {warp_rows, streamed_rows,
          (warp_rows * kWarpsPerBlock + kStages * streamed_rows) * pair_bytes};
}

/// For dK and dV it is the other way round, and each query brings its log-sum-exp and delta.
constexpr Tiling key_gradient_tiling(HeadSizes sizes) {
  Tiling tiling = query_gradient_tiling(sizes);
  tiling.shared_bytes += kStages * tiling.streamed_rows * 2 * static_cast<int>(sizeof(float));
  return tiling;
}

/// The blocks that share the columns of dK and dV, where one warp's registers cannot hold them all.
constexpr int key_gradient_splits(HeadSizes sizes) { return sizes.value <= 128 ? 1 : 2; }

}  // namespace attn2d::cuda
