#pragma once

#include <sys/types.h>

#include <chrono>
#include <functional>
#include <mutex>
#include <string>
#include <string_view>
#include <vector>

#include "attn2d/topologies/topology.hpp"

// SimGrid keeps global state, cannot be reset, and aborts on errors, so each use of it needs a new
// process. A server with one thread (sim/simgrid/server.hpp) forks these.
//
// The client sends the server one byte, the SimgridTask, with a socket attached. On that socket it
// writes the request. It reads back whatever SimGrid printed, a null, a SimgridEnding and the
// reply.
namespace attn2d {

enum class SimgridTask : char {
  kPlay,          ///< a packed TaskGraph and its most rounds, for a packed Playback
  kReadPlatform,  ///< the text of a platform file, for a packed Platform
};
enum class SimgridEnding : char { kResult, kInputError, kRunError };

/// The argument that makes attn2dsim the server. Its standard input is then the client's socket.
inline constexpr const char* kServeSimgrid = "--serve-simgrid";
/// How often a thread that waits looks for an interrupt.
inline constexpr std::chrono::milliseconds kInterruptPeriod{20};

/// Hosts are in the order of the file.
struct Platform {
  RouteTable routes;
  std::vector<double> host_flops_per_s;
};
/// What SimGrid's messages call the platform's file.
inline constexpr std::string_view kPlatformPath = "/proc/self/fd/0";

void fields_of(Platform& platform, auto&& visit) {
  RouteTable& routes = platform.routes;
  visit(routes.hosts, routes.link_names, routes.link_bytes_per_s, routes.route_begin,
        routes.route_links, routes.route_latency_s, platform.host_flops_per_s);
}

/// One end of a pair of sockets. Failures are RunErrors.
class LocalSocket {
 public:
  explicit LocalSocket(int descriptor = -1) : descriptor_(descriptor) {}
  LocalSocket(const LocalSocket&) = delete;
  LocalSocket& operator=(const LocalSocket&) = delete;
  ~LocalSocket();

  /// Opens this end, and returns the other.
  LocalSocket connect();
  int descriptor() const { return descriptor_; }

  /// Writes all that this end has to say. A reader that has left is no error.
  void write_and_end(std::string_view bytes) const;
  /// Calls `while_waiting` about every kInterruptPeriod.
  std::string read_to_end(const std::function<void()>& while_waiting) const;

 private:
  int descriptor_;
};

class SimgridClient {
 public:
  /// Starts `program` as the server at the first request. Without a program, forks the server now.
  SimgridClient(std::string program, std::function<void()> check_interrupt);
  SimgridClient(const SimgridClient&) = delete;
  SimgridClient& operator=(const SimgridClient&) = delete;
  /// Ends the server, and every request that is still running.
  ~SimgridClient();

  /// Any number of threads may ask at once. The task's InputError or RunError is thrown again here,
  /// with what SimGrid printed in place of its message. A crash is a RunError.
  std::string ask(SimgridTask task, const std::string& request);

 private:
  void start_server();

  std::string program_;
  std::function<void()> check_interrupt_;
  std::mutex starting_;
  LocalSocket to_server_;
  pid_t server_ = 0;
};

}  // namespace attn2d
