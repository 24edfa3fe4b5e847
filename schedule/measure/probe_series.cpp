#include "attn2d/schedule/measure/probe_series.hpp"

#include <algorithm>
#include <cmath>

#include "attn2d/schedule/counters.hpp"
#include "attn2d/schedule/lower/rank_plan.hpp"
#include "attn2d/schedule/measure/probe_schedules.hpp"
#include "attn2d/support/errors.hpp"

namespace attn2d {
namespace {

constexpr std::int64_t kSmallestProbeBytes = 1024;
constexpr std::int64_t kLargestProbeBytes = std::int64_t{1} << 30;
constexpr std::int64_t kFewestProbeTokens = 32;
constexpr std::int64_t kLargestGemmSide = 16384;
constexpr int kMostRepeats = 2048;
/// Kernels and transports need memory of their own, so a plan gets only this share of what is free.
constexpr double kShareOfFreeMemory = 0.4;

/// 2, 4, 16, 64 and so on, and `most`.
std::vector<int> probe_counts(int most) {
  std::vector<int> counts;
  for (int count = 2; count < most; count *= count == 2 ? 2 : 4) counts.push_back(count);
  if (most > 1) counts.push_back(most);
  return counts;
}

/// Within one node, one rank on each of several nodes, and whole nodes. The last has every rank.
std::vector<ProbeGroup> probe_groups(const Workload& shape) {
  const int per_node = shape.ranks_per_node;
  std::vector<ProbeGroup> groups;
  for (const int size : probe_counts(per_node)) groups.push_back({1, size});
  for (const int nodes : probe_counts(shape.ranks / per_node)) {
    groups.push_back({nodes, 1});
    if (per_node > 1) groups.push_back({nodes, per_node});
  }
  return groups;
}

class Probe {
 public:
  Probe(const ProbeJob& job, const ProbeExecutor& executor)
      : job_(job), executor_(executor), shape_(job.shape) {}

  std::vector<Json> run() {
    const std::vector<ProbeGroup> groups = probe_groups(shape_);
    series_ = 5 * static_cast<int>(groups.size()) + 7;
    Point shift;
    for (const ProbeGroup& group : groups) {
      shift = transfers(std::nullopt, group);
      for (const CollectiveKind kind : {CollectiveKind::kAllGather, CollectiveKind::kReduceScatter,
                                        CollectiveKind::kAllReduce, CollectiveKind::kAllToAll}) {
        transfers(kind, group);
      }
    }
    attention(Mask::causal(), 1);
    attention(Mask::full(), 8);
    const Point square = attention(Mask::full(), 1);
    memory(MemoryKernel::kMerge, "merge");
    memory(MemoryKernel::kAccumulate, "accumulate");
    memory(MemoryKernel::kCopy, "copy");
    gemms();
    if (!groups.empty()) overlap(groups.back(), shift, square);
    return rows_;
  }

 private:
  struct Point {
    std::int64_t size = 0;
    Json row = Json::object();
    double time_s() const { return row["time_s"].get<double>(); }
  };
  /// The rows of one size. The first one's time decides when the series ends.
  using Measure = std::function<std::vector<Json>(std::int64_t size, int repeats)>;

  /// Enough back to back that the start of a pass hardly counts.
  int repeats_for(double time_s) const {
    return static_cast<int>(std::clamp<double>(job_.longest_s / time_s, 1, kMostRepeats));
  }

  /// Measures growing sizes, each with four times the work of the one before or more. Returns the
  /// last but one.
  Point grow(std::int64_t first, int factor, std::int64_t last, const Measure& measure) {
    std::vector<Point> points;
    try {
      double expected_s = Point{first, measure(first, 1).front()}.time_s();
      for (std::int64_t size = first; size <= std::max(first, last); size *= factor) {
        const std::vector<Json> rows = measure(size, repeats_for(expected_s));
        points.push_back({size, rows.front()});
        rows_.insert(rows_.end(), rows.begin(), rows.end());
        executor_.on_progress(rows_, done_, series_);
        if (points.back().time_s() >= job_.longest_s && points.size() > 1) break;
        expected_s = 2 * points.back().time_s();
      }
    } catch (const Infeasible&) {
      if (points.empty()) throw;
    }
    ++done_;
    return points[points.size() > 1 ? points.size() - 2 : 0];
  }

  void require_memory(std::int64_t bytes) const {
    if (bytes > kShareOfFreeMemory * job_.free_bytes) {
      throw Infeasible("the probe does not fit in memory; lower --batch or --heads");
    }
  }

  /// What the executor will read and write outside attention kernels and transfers.
  std::int64_t check_and_count_moved_bytes(const Schedule& schedule) const {
    const lowered::RankPlan plan = lowered::lower(schedule.program(0), schedule.workload,
                                                  {.stock = job_.stock, .only_priced = true});
    require_memory(plan.peak_bytes());
    std::int64_t bytes = 0;
    for (const lowered::Step& step : plan.steps) bytes += step.moved_bytes;
    return bytes;
  }

  Point transfers(std::optional<CollectiveKind> kind, const ProbeGroup& group) {
    const std::int64_t row_bytes = kProbeRowElements * element_bytes(shape_.type);
    const auto measure = [&](std::int64_t rows, int repeats) -> std::vector<Json> {
      const Schedule schedule = transfer_probe(shape_, {kind, group, rows}, repeats);
      // Any collective copies a rank's own piece. Staging copies all of them.
      const bool staged = check_and_count_moved_bytes(schedule) > repeats * rows * row_bytes;
      return {Json{{"op", kind ? name_of(*kind) : "send-recv"},
                   {"bytes", rows * row_bytes},
                   {"nodes", group.nodes},
                   {"gpus_per_node", group.ranks_per_node},
                   {"dtype", name_of(shape_.type)},
                   {"staged", staged},
                   {"time_s", executor_.pass_seconds(schedule).first / repeats}}};
    };
    const int pieces = kind ? group.nodes * group.ranks_per_node : 1;
    return grow(kSmallestProbeBytes / row_bytes * pieces, 4, kLargestProbeBytes / row_bytes,
                measure);
  }

  Point attention(const Mask& mask, int keys_per_query) {
    Workload workload = shape_;
    workload.mask = mask;
    const auto measure = [&](std::int64_t queries, int repeats) -> std::vector<Json> {
      const std::int64_t keys = queries * keys_per_query;
      const Schedule schedule = attention_probe(workload, queries, keys, repeats);
      check_and_count_moved_bytes(schedule);
      const auto pairs = static_cast<double>(
          count_visible_pairs(mask, TokenSet::range({0, queries}), TokenSet::range({0, keys})));
      const auto row = [&](const char* op, Pass pass, double time_s) -> Json {
        return {{"op", op},
                {"queries", queries},
                {"keys", keys},
                {"batch", shape_.batch},
                {"heads", shape_.heads},
                {"kv_heads", shape_.kv_heads},
                {"head_dim", shape_.head_dim},
                {"v_head_dim", shape_.v_head_dim},
                {"dtype", name_of(shape_.type)},
                {"mask", mask.is_causal() ? "causal" : "full"},
                {"flops", attention_flops(workload, pass, pairs * shape_.batch * shape_.heads)},
                {"time_s", time_s / repeats}};
      };
      const auto [forward_s, backward_s] = executor_.pass_seconds(schedule);
      return {row("attend", Pass::kForward, forward_s),
              row("attend-backward", Pass::kBackward, backward_s)};
    };
    return grow(kFewestProbeTokens, 2, kMaxTokens / keys_per_query, measure);
  }

  void memory(MemoryKernel kernel, const char* op) {
    const std::int64_t token_bytes =
        check_and_count_moved_bytes(memory_probe(shape_, kernel, 1, 1));
    grow(2, 4, kLargestProbeBytes / token_bytes,
         [&](std::int64_t tokens, int repeats) -> std::vector<Json> {
           const Schedule schedule = memory_probe(shape_, kernel, tokens, repeats);
           return {Json{{"op", op},
                        {"bytes", check_and_count_moved_bytes(schedule) / repeats},
                        {"waits_for_host", job_.slow_host},
                        {"dtype", name_of(shape_.type)},
                        {"time_s", executor_.pass_seconds(schedule).first / repeats}}};
         });
  }

  void gemms() {
    grow(64, 2, kLargestGemmSide, [&](std::int64_t side, int repeats) -> std::vector<Json> {
      require_memory(3 * side * side * element_bytes(shape_.type));
      return {Json{{"op", "gemm"},
                   {"m", side},
                   {"n", side},
                   {"k", side},
                   {"dtype", name_of(shape_.type)},
                   {"flops", 2 * std::pow(static_cast<double>(side), 3)},
                   {"time_s", executor_.gemm_seconds(static_cast<int>(side), repeats) / repeats}}};
    });
  }

  /// A ring shift of all ranks beside a square kernel, each timed while the other keeps running.
  void overlap(const ProbeGroup& group, const Point& shift, const Point& kernel) {
    Workload workload = shape_;
    workload.mask = Mask::full();
    const auto time_beside = [&](Stream stream, const Point& timed, const Point& other) {
      const int repeats = repeats_for(timed.time_s());
      const auto outlasting = static_cast<int>(
          std::min(2 + 2 * repeats * timed.time_s() / other.time_s(), 2.0 * kMostRepeats));
      const Schedule both = overlap_probe(workload, {{}, group, shift.size}, kernel.size, stream,
                                          repeats, outlasting);
      return executor_.stream_seconds(both, static_cast<int>(stream)) / repeats;
    };
    rows_.push_back({{"op", "overlap"},
                     {"transfer", shift.row},
                     {"kernel", kernel.row},
                     {"transfer_s", time_beside(Stream::kCommunication, shift, kernel)},
                     {"kernel_s", time_beside(Stream::kCompute, kernel, shift)}});
  }

  const ProbeJob& job_;
  const ProbeExecutor& executor_;
  const Workload& shape_;
  std::vector<Json> rows_;
  int done_ = 0, series_ = 0;
};

}  // namespace

std::vector<Json> run_probe_series(const ProbeJob& job, const ProbeExecutor& executor) {
  return Probe(job, executor).run();
}

}  // namespace attn2d
