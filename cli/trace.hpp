#pragma once

#include <cstdint>
#include <span>
#include <string>

#include "attn2d/cli/flags.hpp"
#include "attn2d/schedule/program.hpp"
#include "attn2d/support/files.hpp"

namespace attn2d {

/// One operation of one rank. Times run from the start of the forward pass.
struct TraceEvent {
  int rank = 0;
  Stream stream = Stream::kCompute;
  Pass pass = Pass::kForward;
  std::string label;
  double start_s = 0;
  double end_s = 0;
  std::int64_t sent_bytes = 0;
};

enum class TraceOrigin : std::uint8_t { kSimulated, kMeasured };

/// Declares --trace.
void declare_trace_flag(Flags& flags, std::string& path);

/// Throws InputError unless a trace can be written there, and replaces nothing but a trace of ours.
void check_trace_path(const std::string& path);

/// Chrome trace JSON: a process for each rank of each algorithm, and a thread for each stream.
/// Simulated and measured processes have different ids, so two traces can be shown as one.
class TraceFile {
 public:
  TraceFile(const std::string& path, TraceOrigin origin);

  /// With an arrow from each send to its receive. The events of each rank must be in program order.
  void add(const Schedule& schedule, std::span<const TraceEvent> events);
  /// The file appears only now.
  void commit();

 private:
  void write_event(const std::string& json);

  OutputFile file_;
  TraceOrigin origin_;
  int next_process_;
  bool empty_ = true;
};

}  // namespace attn2d
