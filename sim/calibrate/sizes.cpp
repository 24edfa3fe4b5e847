#include "attn2d/sim/calibrate/sizes.hpp"

#include <algorithm>
#include <cmath>
#include <map>

namespace attn2d {
namespace {

/// Four times the work must take 2.5 times as long. A fixed cost is then a fifth of the time.
constexpr double kLeastSpan = 3.9;
constexpr double kLeastExponent = 2.0 / 3;
/// Times can grow as fast where a protocol for small messages is at its limit. That is over once a
/// rank's piece outgrows NCCL's buffer.
constexpr double kNcclBufferBytes = 4 << 20;
constexpr double kLeastLargeS = 200e-6;
/// Larger messages take another protocol, whose latency is not that of every call.
constexpr double kMostSmallWork = 128 << 10;
constexpr double kLeastFillingBytes = 1 << 20;
/// Few calls have a latency as long as the first, and none as long as the second.
constexpr double kLongLatencyS = 1e-3;
constexpr double kPastAnyLatencyS = 10e-3;

bool is_at_full_rate(const Observation& largest, const Observations& observations) {
  if (largest.work == 0) return true;
  bool has_smaller = false, grows = false;
  for (const Observation& row : observations) {
    if (row.group != largest.group || largest.work < kLeastSpan * row.work) continue;
    has_smaller = true;
    grows |=
        largest.measured_s >= row.measured_s * std::pow(largest.work / row.work, kLeastExponent);
  }
  const bool is_large = largest.work > kNcclBufferBytes &&
                        largest.measured_s >= (has_smaller ? kLeastLargeS : kLongLatencyS);
  return (grows || !has_smaller) && (is_large || largest.measured_s >= kPastAnyLatencyS);
}

/// Whether any of the rows would change if this rate were at its least.
bool can_limit(const NumberField& rate, const Observations& rows, const Topology& topology) {
  Topology slowed = topology;
  *number_field(slowed, rate.key).real = rate.least;
  return std::ranges::any_of(rows, [&](const Observation& row) {
    return row.predict_s(slowed) != row.predict_s(topology);
  });
}

}  // namespace

Observations rows_at_full_rate(const Observations& observations) {
  std::map<std::string, const Observation*> largest;
  for (const Observation& row : observations) {
    const Observation*& known = largest[row.group];
    if (known == nullptr || row.work > known->work) known = &row;
  }
  Observations rows;
  for (const auto& group : largest) {
    if (is_at_full_rate(*group.second, observations)) rows.push_back(*group.second);
  }
  return rows;
}

bool sizes_can_determine(const NumberField& field, const Observations& observations,
                         const Topology& topology) {
  const std::string& key = field.key;
  const auto [least, most] = std::ranges::minmax(observations, {}, &Observation::work);
  const bool has_small = least.work <= kMostSmallWork;
  if (key.ends_with(".latency")) return has_small;
  const Observations large = rows_at_full_rate(observations);
  // Until a message is well past fill_size, fill acts as a rate.
  const bool shows_fill = has_small || least.measured_s < kLongLatencyS;
  if (key.ends_with(".fill"))
    return shows_fill && (most.work >= kLeastFillingBytes || !large.empty());
  if (key.ends_with(".fill_size")) return shows_fill && !large.empty();
  const bool is_rate = field.unit == Unit::kBytesPerS || field.unit == Unit::kRatio;
  if (!is_rate || key == "network.ll_rate") return true;
  // A cap that limits no row now may come to, once other numbers have moved.
  return can_limit(field, large, topology) ||
         (!large.empty() && !can_limit(field, observations, topology));
}

}  // namespace attn2d
