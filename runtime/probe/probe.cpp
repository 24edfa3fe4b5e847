#include "attn2d/runtime/probe/probe.hpp"

#include <algorithm>
#include <cmath>

#include "attn2d/cli/console.hpp"
#include "attn2d/runtime/files/record.hpp"
#include "attn2d/runtime/probe/probe_gemm.hpp"
#include "attn2d/runtime/probe/probe_schedules.hpp"
#include "attn2d/schedule/counters.hpp"

namespace attn2d {
namespace {

constexpr std::int64_t kSmallestProbeBytes = 1024;
constexpr std::int64_t kLargestProbeBytes = std::int64_t{1} << 30;
constexpr std::int64_t kFewestProbeTokens = 32;
constexpr std::int64_t kLargestGemmSide = 16384;
constexpr int kMostRepeats = 64;

/// The first ranks of the first nodes.
struct ProbeGroup {
  int nodes = 1;
  int ranks_per_node = 1;
  RankGroup ranks;
};

/// 2, 4, 16, 64 and so on, and `most`.
std::vector<int> probe_counts(int most) {
  std::vector<int> counts;
  for (int count = 2; count < most; count *= count == 2 ? 2 : 4) counts.push_back(count);
  if (most > 1) counts.push_back(most);
  return counts;
}

/// Within one node, one rank on each of several nodes, and whole nodes. The last has every rank.
std::vector<ProbeGroup> probe_groups(int ranks, const NodeLayout& layout) {
  const int per_node = layout.ranks_per_node;
  if (layout.nodes * per_node != ranks) {
    throw InputError(
        "the probe needs as many ranks on every node, with neighbouring numbers; start it with "
        "mpirun --map-by ppr:N:node or srun --ntasks-per-node N");
  }
  std::vector<ProbeGroup> groups;
  for (const int size : probe_counts(per_node)) groups.push_back({1, size, {0, 1, size}});
  for (const int nodes : probe_counts(layout.nodes)) {
    groups.push_back({nodes, 1, {0, per_node, nodes}});
    if (per_node > 1) groups.push_back({nodes, per_node, {0, 1, nodes * per_node}});
  }
  return groups;
}

/// A measurement, and the size and time that it was made of.
struct Point {
  std::int64_t size = 0;
  double time_s = 0;
  Json row;
  std::optional<Json> backward_row;  ///< with its own time
};

class Probe {
 public:
  Probe(Worker& worker, const ProbeSettings& settings)
      : worker_(worker), settings_(settings), shape_(settings.shape) {}

  std::vector<Json> run() {
    std::vector<std::function<void()>> series;
    const std::vector<ProbeGroup> groups = probe_groups(worker_.world.size(), worker_.layout);
    for (const ProbeGroup& group : groups) {
      series.emplace_back([this, group] { shifts_ = transfers(std::nullopt, group); });
      for (const CollectiveKind kind : {CollectiveKind::kAllGather, CollectiveKind::kReduceScatter,
                                        CollectiveKind::kAllReduce, CollectiveKind::kAllToAll}) {
        series.emplace_back([this, kind, group] { transfers(kind, group); });
      }
    }
    series.emplace_back([this] { attention(Mask::causal(), 1); });
    series.emplace_back([this] { attention(Mask::full(), 8); });
    series.emplace_back([this] { squares_ = attention(Mask::full(), 1); });
    series.emplace_back([this] { memory(MemoryKernel::kMerge, "merge"); });
    series.emplace_back([this] { memory(MemoryKernel::kAccumulate, "accumulate"); });
    series.emplace_back([this] { memory(MemoryKernel::kCopy, "copy"); });
    series.emplace_back([this] { gemms(); });
    if (!groups.empty()) series.emplace_back([&] { overlap(groups.back()); });

    Progress progress("probe", series.size());
    for (std::size_t done = 1; done <= series.size(); ++done) {
      series[done - 1]();
      if (worker_.world.rank() == 0) progress.update(done);
    }
    return rows_;
  }

 private:
  using Measure = std::function<Point(std::int64_t size, int repeats)>;

  /// Enough back to back that the start of a pass hardly counts.
  int repeats_for(double time_s) const {
    return static_cast<int>(std::clamp<double>(settings_.longest_s / time_s, 1, kMostRepeats));
  }

  /// Measures growing sizes, each with four times the work of the one before or more.
  std::vector<Point> grow(std::int64_t first, int factor, std::int64_t last,
                          const Measure& measure) {
    std::vector<Point> points;
    try {
      double expected_s = measure(first, 1).time_s;
      for (std::int64_t size = first; size <= std::max(first, last); size *= factor) {
        const Point& point = points.emplace_back(measure(size, repeats_for(expected_s)));
        rows_.push_back(with_fields(point.row, {{"time_s", point.time_s}}));
        if (point.backward_row) rows_.push_back(*point.backward_row);
        if (settings_.on_progress) settings_.on_progress(rows_);
        if (point.time_s >= settings_.longest_s && points.size() > 1) break;
        expected_s = 2 * point.time_s;
      }
    } catch (const Infeasible&) {
      if (points.empty()) throw;
    }
    return points;
  }

  RunResult time(const Schedule& schedule, bool traced = false) {
    return run_schedule(worker_, schedule,
                        {.iterations = settings_.iterations, .warmup = 1, .trace = traced});
  }

  std::vector<Point> transfers(std::optional<CollectiveKind> kind, const ProbeGroup& group) {
    const std::int64_t row_bytes = kProbeRowElements * element_bytes(shape_.type);
    const std::int64_t fewest_rows =
        kSmallestProbeBytes / row_bytes * (kind ? group.ranks.size : 1);
    return grow(
        fewest_rows, 4, kLargestProbeBytes / row_bytes, [&](std::int64_t rows, int repeats) {
          const RunResult result = time(transfer_probe(shape_, {kind, group.ranks, rows}, repeats));
          return Point{rows, result.forward_s / repeats,
                       Json{{"op", kind ? name_of(*kind) : "send-recv"},
                            {"bytes", rows * row_bytes},
                            {"nodes", group.nodes},
                            {"gpus_per_node", group.ranks_per_node},
                            {"dtype", name_of(shape_.type)}}};
        });
  }

  std::vector<Point> attention(const Mask& mask, int keys_per_query) {
    Workload workload = shape_;
    workload.mask = mask;
    const auto measure = [&](std::int64_t queries, int repeats) {
      const std::int64_t keys = queries * keys_per_query;
      const RunResult result = time(attention_probe(workload, queries, keys, repeats));
      const auto pairs = static_cast<double>(
          count_visible_pairs(mask, TokenSet::range({0, queries}), TokenSet::range({0, keys})));
      const auto row = [&](const char* op, Pass pass) {
        return with_fields(
            head_fields(workload),
            {{"op", op},
             {"queries", queries},
             {"keys", keys},
             {"mask", mask.is_causal() ? "causal" : "full"},
             {"flops", attention_flops(workload, pass, pairs * workload.batch * workload.heads)}});
      };
      return Point{queries, result.forward_s / repeats, row("attend", Pass::kForward),
                   with_fields(row("attend-backward", Pass::kBackward),
                               {{"time_s", result.backward_s / repeats}})};
    };
    return grow(kFewestProbeTokens, 2, kMaxTokens / keys_per_query, measure);
  }

  void memory(MemoryKernel kernel, const char* op) {
    const std::int64_t most_tokens = kLargestProbeBytes / memory_probe_bytes(shape_, kernel, 1);
    grow(kFewestProbeTokens, 4, most_tokens, [&](std::int64_t tokens, int repeats) {
      return Point{tokens, time(memory_probe(shape_, kernel, tokens, repeats)).forward_s / repeats,
                   Json{{"op", op},
                        {"bytes", memory_probe_bytes(shape_, kernel, tokens)},
                        {"dtype", name_of(shape_.type)}}};
    });
  }

  void gemms() {
    grow(64, 2, kLargestGemmSide, [&](std::int64_t side, int repeats) {
      return Point{
          side,
          time_gemm(worker_, shape_.type, static_cast<int>(side), repeats, settings_.iterations),
          Json{{"op", "gemm"},
               {"m", side},
               {"n", side},
               {"k", side},
               {"dtype", name_of(shape_.type)},
               {"flops", 2 * std::pow(static_cast<double>(side), 3)}}};
    });
  }

  /// The last but one of the ring shifts of all ranks, beside such a square kernel.
  void overlap(const ProbeGroup& group) {
    const auto middling = [](const std::vector<Point>& points) {
      return points[points.size() > 1 ? points.size() - 2 : 0];
    };
    const Point shift = middling(shifts_);
    const Point kernel = middling(squares_);
    Workload workload = shape_;
    workload.mask = Mask::full();
    // The side that is timed ends well within the other.
    const auto outlasting = [](double timed_s, double other_s) {
      return static_cast<int>(std::min(2 + 2 * timed_s / other_s, 4096.0));
    };
    const auto time_beside = [&](Stream timed, int shifts, int kernels) {
      const Schedule both =
          overlap_probe(workload, {{}, group.ranks, shift.size}, shifts, kernel.size, kernels);
      double end_s = 0;
      for (const TraceEvent& event : time(both, true).trace) {
        if (event.stream == timed) end_s = std::max(end_s, event.end_s);
      }
      return end_s / (timed == Stream::kCompute ? kernels : shifts);
    };
    const int shifts = repeats_for(shift.time_s);
    const int kernels = repeats_for(kernel.time_s);
    const double transfer_s = time_beside(Stream::kCommunication, shifts,
                                          outlasting(shifts * shift.time_s, kernel.time_s));
    const double kernel_s =
        time_beside(Stream::kCompute, outlasting(kernels * kernel.time_s, shift.time_s), kernels);
    rows_.push_back({{"op", "overlap"},
                     {"transfer", with_fields(shift.row, {{"time_s", shift.time_s}})},
                     {"kernel", with_fields(kernel.row, {{"time_s", kernel.time_s}})},
                     {"transfer_s", transfer_s},
                     {"kernel_s", kernel_s}});
  }

  Worker& worker_;
  const ProbeSettings& settings_;
  const Workload& shape_;
  std::vector<Json> rows_;
  std::vector<Point> shifts_, squares_;  ///< for `overlap`
};

}  // namespace

std::vector<Json> run_probe(Worker& worker, const ProbeSettings& settings) {
  return Probe(worker, settings).run();
}

}  // namespace attn2d
