#include "attn2d/cli/trace.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <utility>
#include <vector>

#include "attn2d/cli/trace_arrows.hpp"
#include "attn2d/support/json.hpp"
#include "attn2d/support/units.hpp"
#include "attn2d/support/warnings.hpp"

namespace attn2d {
namespace {

constexpr std::string_view kTraceOpening = R"({"format":1,"origin":)";
constexpr int kFirstSimulatedProcess = 1;
constexpr int kFirstMeasuredProcess = 1'000'001;

const char* origin_name(TraceOrigin origin) {
  return origin == TraceOrigin::kSimulated ? "simulated" : "measured";
}

/// Perfetto keeps thread 0 for the idle task.
int thread_of(Stream stream) { return 1 + static_cast<int>(stream); }

std::string metadata_event(const char* name, int process, int thread, const Json& arguments) {
  return fmt::format(R"({{"ph":"M","name":"{}","pid":{},"tid":{},"args":{}}})", name, process,
                     thread, dump_json(arguments));
}

/// Both ends are rounded alike, so that neighbours on a stream never seem to overlap.
std::string slice_event(const TraceEvent& event, int process) {
  const auto start_ns = std::llround(event.start_s * 1e9);
  const auto duration_ns = std::llround(event.end_s * 1e9) - start_ns;
  return fmt::format(
      R"({{"ph":"X","name":{},"cat":"{}","pid":{},"tid":{},"ts":{:.3f},"dur":{:.3f},)"
      R"("args":{{"sent_bytes":{}}}}})",
      dump_json(event.label), event.pass == Pass::kForward ? "forward" : "backward", process,
      thread_of(event.stream), start_ns / 1e3, duration_ns / 1e3, event.sent_bytes);
}

/// An arrow runs from the start of one slice to the end of another. A viewer finds those by time,
/// so each end lies a nanosecond inside, clear of the neighbouring slice.
std::string flow_event(const TraceArrow& arrow, bool starts, std::int64_t id, int first_process) {
  const TraceEvent& slice = starts ? *arrow.send : *arrow.receive;
  const auto start_ns = std::llround(slice.start_s * 1e9);
  const auto end_ns = std::llround(slice.end_s * 1e9);
  const auto at_ns =
      std::clamp(starts ? start_ns + 1 : end_ns - 1, start_ns, std::max(start_ns, end_ns));
  return fmt::format(
      R"({{"ph":{},"name":"message","cat":"message","id":{},"pid":{},"tid":{},"ts":{:.3f},)"
      R"("args":{{"bytes":{}}}}})",
      starts ? R"("s")" : R"("f","bp":"e")", id, first_process + slice.rank,
      thread_of(slice.stream), at_ns / 1e3, arrow.bytes);
}

}  // namespace

void declare_trace_flag(Flags& flags, std::string& path) {
  flags.section("Output");
  flags.text("--trace", "FILE", "Write every rank's timeline as Chrome trace JSON, for Perfetto",
             path);
}

void check_trace_path(const std::string& path) {
  check_replaceable(path, "a trace of attn2d",
                    [](std::string_view start) { return start.starts_with(kTraceOpening); });
}

TraceFile::TraceFile(const std::string& path, TraceOrigin origin)
    : file_(path),
      origin_(origin),
      next_process_(origin == TraceOrigin::kSimulated ? kFirstSimulatedProcess
                                                      : kFirstMeasuredProcess) {
  file_.write(fmt::format(R"({}"{}","displayTimeUnit":"ms","traceEvents":[)", kTraceOpening,
                          origin_name(origin)));
}

void TraceFile::add(const Schedule& schedule, std::span<const TraceEvent> events) {
  const std::string& spec = schedule.spec;
  int ranks = 0;
  for (const TraceEvent& event : events) ranks = std::max(ranks, event.rank + 1);
  for (int rank = 0; rank < ranks; ++rank) {
    const Json names = {{"name", fmt::format("{} rank {} ({})", spec, rank, origin_name(origin_))},
                        {"algorithm", spec},
                        {"rank", rank}};
    write_event(metadata_event("process_name", next_process_ + rank, 0, names));
  }
  std::vector<std::array<bool, kStreamCount>> named(ranks);
  for (const TraceEvent& event : events) {
    const int process = next_process_ + event.rank;
    if (!std::exchange(named[event.rank][static_cast<int>(event.stream)], true)) {
      write_event(metadata_event("thread_name", process, thread_of(event.stream),
                                 Json{{"name", name_of(event.stream)}}));
    }
    write_event(slice_event(event, process));
  }
  const int first_process = std::exchange(next_process_, next_process_ + ranks);
  const auto arrows = trace_arrows(schedule, events);
  if (!arrows) {
    warn(fmt::format("the trace of {} has no arrows, as it has over {} messages; trace fewer ranks",
                     spec, format_grouped(kMaxTraceArrows)));
    return;
  }
  // Like the processes, the arrows of a simulated and a measured trace have different ids.
  auto id = static_cast<std::int64_t>(first_process * kMaxTraceArrows);
  for (const TraceArrow& arrow : *arrows) {
    for (const bool starts : {true, false})
      write_event(flow_event(arrow, starts, id, first_process));
    ++id;
  }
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
