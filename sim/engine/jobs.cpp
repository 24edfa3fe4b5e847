#include "attn2d/sim/engine/jobs.hpp"

#include <fcntl.h>
#include <fmt/core.h>
#include <poll.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <csignal>
#include <cstdio>
#include <cstring>
#include <list>
#include <new>
#include <string_view>

#include "attn2d/support/errors.hpp"
#include "attn2d/support/interrupts.hpp"
#include "attn2d/support/machine.hpp"

namespace attn2d {
namespace {

/// The last byte that a child writes. It says what the bytes before it are.
enum class Ending : char { kResult = 'r', kInputError = 'i', kInfeasible = 'f', kRunError = 'e' };

[[noreturn]] void throw_system_error(const char* action) {
  throw RunError(fmt::format("cannot {}: {}", action, std::strerror(errno)));
}

std::string reply_of(const std::function<std::string()>& job) {
  const auto ending_with = [](std::string bytes, Ending ending) {
    bytes.push_back(static_cast<char>(ending));
    return bytes;
  };
  try {
    return ending_with(job(), Ending::kResult);
  } catch (const Infeasible& error) {
    return ending_with(error.what(), Ending::kInfeasible);
  } catch (const InputError& error) {
    return ending_with(error.what(), Ending::kInputError);
  } catch (const std::bad_alloc&) {
    return ending_with("the simulation ran out of memory", Ending::kRunError);
  } catch (const std::exception& error) {
    return ending_with(error.what(), Ending::kRunError);
  }
}

/// Leaves by _exit, so that the parent's objects, such as half-written files, are not destroyed.
[[noreturn]] void serve(const std::function<std::string()>& job, int pipe, pid_t parent) noexcept {
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  if (getppid() != parent) _exit(1);
  const std::string reply = reply_of(job);
  for (std::string_view rest = reply; !rest.empty();) {
    const ssize_t written = write(pipe, rest.data(), rest.size());
    if (written < 0 && errno != EINTR) _exit(1);
    rest.remove_prefix(std::max<ssize_t>(written, 0));
  }
  _exit(0);
}

/// A running job. Destroying it kills the process.
class Child {
 public:
  Child(std::size_t index, const std::function<std::string()>& job) : index_(index) {
    std::array<int, 2> ends{};
    if (pipe2(ends.data(), O_CLOEXEC) != 0) throw_system_error("open a pipe");
    const pid_t parent = getpid();
    std::fflush(nullptr);  // or a child that flushes would repeat what is buffered
    process_ = fork();
    if (process_ == 0) serve(job, ends[1], parent);
    close(ends[1]);
    pipe_ = ends[0];
    if (process_ < 0) {
      close(pipe_);
      throw_system_error("start a child process");
    }
  }
  Child(const Child&) = delete;
  Child& operator=(const Child&) = delete;
  ~Child() {
    close(pipe_);
    if (process_ == 0) return;
    kill(process_, SIGKILL);
    reap();
  }

  std::size_t index() const { return index_; }
  int pipe() const { return pipe_; }

  /// Reads what has arrived; false once the reply is whole.
  bool read_more() {
    std::array<char, 65536> chunk;
    const ssize_t size = read(pipe_, chunk.data(), chunk.size());
    if (size < 0 && errno != EINTR) throw_system_error("read from a child process");
    reply_.append(chunk.data(), std::max<ssize_t>(size, 0));
    return size != 0;
  }

  std::string result() {
    const int status = reap();
    if (WIFSIGNALED(status)) {
      const bool killed = WTERMSIG(status) == SIGKILL;
      throw RunError(fmt::format("the simulation ended with the signal '{}'{}",
                                 strsignal(WTERMSIG(status)),
                                 killed ? ", perhaps for lack of memory" : ""));
    }
    if (WEXITSTATUS(status) != 0 || reply_.empty()) {
      throw RunError("the simulation ended without a result");
    }
    const auto ending = static_cast<Ending>(reply_.back());
    reply_.pop_back();
    if (ending == Ending::kInfeasible) throw Infeasible(reply_);
    if (ending == Ending::kInputError) throw InputError(reply_);
    if (ending != Ending::kResult) throw RunError(reply_);
    return std::move(reply_);
  }

 private:
  int reap() {
    int status = 0;
    while (waitpid(process_, &status, 0) < 0 && errno == EINTR) {
    }
    process_ = 0;
    return status;
  }

  std::size_t index_;
  pid_t process_ = 0;
  int pipe_ = -1;
  std::string reply_;
};

std::list<Child>::iterator wait_for_whole_reply(std::list<Child>& running) {
  std::vector<pollfd> pipes;
  pipes.reserve(running.size());
  for (const Child& child : running) pipes.push_back({child.pipe(), POLLIN, 0});
  while (true) {
    // An interrupt between the check and the wait would not end the wait.
    constexpr int kLongestWaitMs = 100;
    stop_if_interrupted();
    if (poll(pipes.data(), pipes.size(), kLongestWaitMs) < 0) {
      if (errno == EINTR) continue;
      throw_system_error("wait for a child process");
    }
    auto child = running.begin();
    for (const pollfd& pipe : pipes) {
      if (pipe.revents != 0 && !child->read_more()) return child;
      ++child;
    }
  }
}

}  // namespace

std::string run_in_child(const std::function<std::string()>& job) {
  return std::move(run_jobs(1, [&](std::size_t) { return job(); }, {.workers = 1}).front());
}

std::vector<std::string> run_jobs(std::size_t count,
                                  const std::function<std::string(std::size_t index)>& job,
                                  const JobOptions& options) {
  const std::size_t workers = options.workers > 0 ? options.workers : available_cores();
  std::vector<std::string> results(count);
  std::list<Child> running;
  for (std::size_t started = 0, ended = 0; ended < count;) {
    for (; started < count && running.size() < workers; ++started) {
      if (options.on_start) options.on_start(started);
      running.emplace_back(started, [&] { return job(started); });
    }
    const auto child = wait_for_whole_reply(running);
    results[child->index()] = child->result();
    if (options.on_result) options.on_result(child->index(), results[child->index()]);
    running.erase(child);
    ++ended;
    if (options.on_progress) options.on_progress(ended);
  }
  return results;
}

}  // namespace attn2d
