#pragma once

#include <cstddef>
#include <functional>
#include <string>
#include <vector>

// SimGrid keeps global state, cannot be reset, and aborts on errors, so it runs in child processes.
// The same mechanism spreads independent jobs over the cores. Call these from a process whose other
// threads hold no lock, as fork() demands. Jobs may nest.
namespace attn2d {

/// Runs `job` in a child process and returns its bytes. An InputError, Infeasible or RunError
/// thrown there is thrown again here; any other exception, and a crash, becomes a RunError.
std::string run_in_child(const std::function<std::string()>& job);

struct JobOptions {
  int workers = 0;  ///< 0: one for each core that this process may use
  /// Called in this process after each job, with how many have ended. May be unset.
  std::function<void(std::size_t ended)> on_progress;
  /// Called in this process just before a job starts, and with its bytes. May be unset.
  std::function<void(std::size_t index)> on_start;
  std::function<void(std::size_t index, const std::string& bytes)> on_result;
};

/// Runs job(0) to job(count - 1), each in a child process, and returns their bytes in that order.
/// The first job to fail stops the others, and its error is thrown as by run_in_child. So does a
/// deferred interrupt.
std::vector<std::string> run_jobs(std::size_t count,
                                  const std::function<std::string(std::size_t index)>& job,
                                  const JobOptions& options = {});

}  // namespace attn2d
