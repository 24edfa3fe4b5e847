#include <fmt/core.h>

#include <algorithm>
#include <nlohmann/json.hpp>

#include "attn2d/schedule/program/workload.hpp"
#include "attn2d/sim/measurements/raw_run.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/json.hpp"

// The file's "env" holds the whole environment of the process, and its "args" the command line.
// Only the program's name is taken from them.
namespace attn2d {
namespace {

/// Null where there is no such member.
const nlohmann::json& log_member(const nlohmann::json& object, const char* key) {
  static const nlohmann::json null;
  return object.contains(key) ? object[key] : null;
}

std::optional<double> log_number(const nlohmann::json& object, const char* key) {
  const nlohmann::json& value = log_member(object, key);
  return value.is_number() ? std::optional(value.get<double>()) : std::nullopt;
}

/// 0 where there is none from 0 to `most`.
std::int64_t log_count(const nlohmann::json& object, const char* key, double most) {
  const double value = log_number(object, key).value_or(0);
  return value >= 0 && value <= most ? static_cast<std::int64_t>(value) : 0;
}

std::string log_text(const nlohmann::json& object, const char* key) {
  const nlohmann::json& value = log_member(object, key);
  return value.is_string() ? value.get<std::string>() : std::string();
}

/// "devices" lists only the first GPU of each process.
std::vector<RawRank> ranks_in_config(const nlohmann::json& config) {
  const auto factor = [&](const char* key) {
    return std::max<int>(1, log_count(config, key, kMaxRanks));
  };
  const int per_process = factor("nthreads") * factor("ngpus");
  std::vector<RawRank> ranks;
  for (const nlohmann::json& device : log_member(config, "devices")) {
    RawRank rank{static_cast<int>(log_count(device, "rank", kMaxRanks)),
                 static_cast<int>(log_count(device, "group", kMaxRanks)),
                 log_text(device, "hostname"), log_text(device, "device_info")};
    for (int gpu = 0; gpu < per_process && ranks.size() <= kMaxRanks; ++gpu, ++rank.rank) {
      ranks.push_back(rank);
    }
  }
  return ranks;
}

void add_json_row(const nlohmann::json& result, RawRun& run) {
  constexpr double kLargestSize = 1e18;
  const nlohmann::json& out_of_place = log_member(result, "out_of_place");
  const nlohmann::json& in_place = log_member(result, "in_place");
  const nlohmann::json& timing = out_of_place.is_object() ? out_of_place : in_place;
  run.times_launches |= timing.contains("cpu_time");

  RawRow row;
  row.bytes = log_count(result, "size", kLargestSize);
  row.elements = log_count(result, "count", kLargestSize);
  row.type = log_text(result, "type");
  row.reduction = log_text(result, "redop");
  row.seconds = log_number(timing, "time").value_or(0) * 1e-6;
  row.algorithm_gb_per_s = log_number(timing, "alg_bw").value_or(0);
  row.bus_gb_per_s = log_number(timing, "bus_bw").value_or(0);
  row.errors = log_number(timing, "nwrong");
  row.in_place_errors = log_number(in_place, "nwrong");
  row.has_both_timings = out_of_place.is_object() && in_place.is_object();
  run.rows.push_back(std::move(row));
}

}  // namespace

RawRun scan_nccl_json(std::string_view text, const std::string& file_name) {
  const nlohmann::json document = parse_json(text, file_name);
  const nlohmann::json& results = log_member(document, "results");
  if (!results.is_array() || !document.contains("config")) {
    throw InputError(fmt::format(
        "{} is JSON, but lacks the 'config' and 'results' that nccl-tests writes", file_name));
  }
  RawRun run;
  run.counts_wrong_elements = true;
  const nlohmann::json& arguments = log_member(document, "args");
  if (arguments.is_array() && !arguments.empty() && arguments.front().is_string()) {
    run.program = arguments.front().get<std::string>();
  }
  run.ranks = ranks_in_config(document["config"]);
  for (const nlohmann::json& result : results) add_json_row(result, run);
  run.failed_check = log_number(log_member(document, "out_of_bounds"), "count").value_or(0) > 0;
  return run;
}

}  // namespace attn2d
