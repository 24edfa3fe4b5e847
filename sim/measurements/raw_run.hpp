#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

// What a log of nccl-tests says, in either form, before anything is concluded from it.
namespace attn2d {

struct RawRank {
  int rank = 0;
  int group = 0;
  std::string host;
  std::string gpu_name;
};

struct RawRow {
  std::int64_t bytes = 0;
  std::int64_t elements = 0;  ///< of one rank's piece, where the collective has pieces
  std::string type;
  std::string reduction;  ///< empty or "none" where there is none
  int root = -1;
  double seconds = 0;
  double algorithm_gb_per_s = 0;
  double bus_gb_per_s = 0;
  /// Wrong elements, or in old logs the largest error. Unset where nothing was checked.
  std::optional<double> errors, in_place_errors;
  bool has_both_timings = false;  ///< out of place and in place
};

struct RawRun {
  int line = 0;         ///< where it starts; 0 in JSON
  std::string program;  ///< as in "all_reduce_perf"; logs before mid-2025 do not say
  std::vector<RawRank> ranks;
  std::vector<RawRow> rows;
  int broken_rows = 0;
  bool counts_wrong_elements = false;  ///< the layout since 2022
  bool times_launches = false;         ///< -C 1: the times are the CPU's
  bool failed_check = false;
};

std::vector<RawRun> scan_nccl_text(std::string_view text);
/// Throws InputError for JSON of another kind.
RawRun scan_nccl_json(std::string_view text, const std::string& file_name);

}  // namespace attn2d
