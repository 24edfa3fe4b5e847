#include "attn2d/cli/trace.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <utility>
#include <vector>

#include "attn2d/cli/value.hpp"

namespace attn2d {
namespace {

constexpr int kFirstSimulatedProcess = 1;
constexpr int kFirstMeasuredProcess = 1'000'001;

const char* origin_name(TraceOrigin origin) {
  return origin == TraceOrigin::kSimulated ? "simulated" : "measured";
}

/// Perfetto keeps thread 0 for the idle task.
int thread_of(Stream stream) { return 1 + static_cast<int>(stream); }

std::string metadata_event(const char* name, int process, int thread, const Record& arguments) {
  return fmt::format(R"({{"ph":"M","name":"{}","pid":{},"tid":{},"args":{}}})", name, process,
                     thread, to_json(arguments));
}

/// Both ends are rounded alike, so that neighbours on a stream never seem to overlap.
std::string slice_event(const TraceEvent& event, int process) {
  const auto start_ns = std::llround(event.start_s * 1e9);
  const auto duration_ns = std::llround(event.end_s * 1e9) - start_ns;
  return fmt::format(
      R"({{"ph":"X","name":{},"cat":"{}","pid":{},"tid":{},"ts":{:.3f},"dur":{:.3f},)"
      R"("args":{{"sent_bytes":{}}}}})",
      to_json(event.label), event.pass == Pass::kForward ? "forward" : "backward", process,
      thread_of(event.stream), start_ns / 1e3, duration_ns / 1e3, event.sent_bytes);
}

}  // namespace

void declare_trace_flag(Flags& flags, std::string& path) {
  flags.section("Output");
  flags.text("--trace", "FILE", "Write every rank's timeline as Chrome trace JSON, for Perfetto",
             path);
}

TraceFile::TraceFile(const std::string& path, TraceOrigin origin)
    : file_(path),
      origin_(origin),
      next_process_(origin == TraceOrigin::kSimulated ? kFirstSimulatedProcess
                                                      : kFirstMeasuredProcess) {
  file_.write(fmt::format(R"({{"format":1,"origin":"{}","displayTimeUnit":"ms","traceEvents":[)",
                          origin_name(origin)));
}

void TraceFile::add(const std::string& spec, std::span<const TraceEvent> events) {
  int ranks = 0;
  for (const TraceEvent& event : events) ranks = std::max(ranks, event.rank + 1);
  for (int rank = 0; rank < ranks; ++rank) {
    Record names;
    names.set("name", fmt::format("{} rank {} ({})", spec, rank, origin_name(origin_)));
    names.set("algorithm", spec).set("rank", rank);
    write_event(metadata_event("process_name", next_process_ + rank, 0, names));
  }
  std::vector<std::array<bool, kStreamCount>> named(ranks);
  for (const TraceEvent& event : events) {
    const int process = next_process_ + event.rank;
    if (!std::exchange(named[event.rank][static_cast<int>(event.stream)], true)) {
      write_event(metadata_event("thread_name", process, thread_of(event.stream),
                                 Record().set("name", name_of(event.stream))));
    }
    write_event(slice_event(event, process));
  }
  next_process_ += ranks;
}

void TraceFile::commit() {
  file_.write("\n]}\n");
  file_.commit();
}

void TraceFile::write_event(const std::string& json) {
  file_.write(std::exchange(empty_, false) ? "\n" : ",\n");
  file_.write(json);
}

}  // namespace attn2d
