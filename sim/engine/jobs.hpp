#pragma once

#include <cstddef>
#include <functional>
#include <memory>
#include <string>

#include "attn2d/sim/engine/simgrid_client.hpp"

namespace attn2d {

/// What the process that asks a question decides.
struct SessionOptions {
  /// Throws to stop the work. Called often, and only on the thread that made the session.
  std::function<void()> check_interrupt;
  bool shows_progress = false;  ///< on standard error
  /// The attn2dsim that is started if SimGrid is needed. Without one, the session forks at once, so
  /// no other thread may hold a lock.
  std::string simgrid_program;
};

/// The cores and SimGrid's process for this thread's work, while it lives. Sessions share nothing.
/// Work outside any session makes one with the default options.
class Session {
 public:
  explicit Session(SessionOptions options = {});
  Session(const Session&) = delete;
  Session& operator=(const Session&) = delete;
  ~Session();

  struct State;

 private:
  std::unique_ptr<State> state_;
};

/// Throws if the session was interrupted, or a job beside this one failed. Long work calls it
/// often.
void stop_if_asked();

/// The reply of the session's SimGrid process. See SimgridClient::ask.
std::string ask_simgrid(SimgridTask task, const std::string& request);

struct JobOptions {
  std::string activity;  ///< names the jobs in a progress line; empty for none
  bool progress_at_once = false;
};

/// Starts job(0) to job(count - 1) in that order, on this thread and on the session's idle cores.
/// Jobs may nest. The first to fail stops the others, and its error is thrown here.
void run_jobs(std::size_t count, const std::function<void(std::size_t index)>& job,
              const JobOptions& options = {});

}  // namespace attn2d
