#include "attn2d/sim/engine/jobs.hpp"

#include <atomic>
#include <exception>
#include <future>
#include <mutex>
#include <optional>
#include <thread>
#include <utility>
#include <vector>

#include "attn2d/cli/console.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/machine.hpp"

namespace attn2d {

/// A session, or one call of run_jobs within it. Threads work in the innermost.
struct JobScope {
  Session::State* session = nullptr;
  const JobScope* outer = nullptr;
  std::atomic<bool> failed = false;
};
static thread_local const JobScope* current_scope = nullptr;

struct Session::State {
  explicit State(SessionOptions given)
      : options(std::move(given)), simgrid(options.simgrid_program, stop_if_asked) {}

  bool take_core() {
    if (--idle_cores >= 0) return true;
    ++idle_cores;
    return false;
  }

  SessionOptions options;
  SimgridClient simgrid;
  JobScope scope{this};
  const JobScope* replaced_scope = std::exchange(current_scope, &scope);
  std::thread::id owner = std::this_thread::get_id();
  std::atomic<int> idle_cores = available_cores() - 1;
};

namespace {

/// Its outer scope is that of the thread that makes it.
class JobQueue {
 public:
  JobQueue(std::size_t count, const std::function<void(std::size_t)>& job,
           const JobOptions& options)
      : count_(count), job_(job), scope_{current_scope->session, current_scope} {
    const bool is_outermost = current_scope->outer == nullptr;
    if (!is_outermost || !session().options.shows_progress || options.activity.empty()) return;
    progress_.emplace(options.activity, count);
    if (options.progress_at_once) progress_->show_at_once();
  }

  void run() {
    std::vector<std::future<void>> helpers;
    work([&] {
      while (next_ + helpers.size() < count_ && session().take_core()) {
        helpers.push_back(std::async(std::launch::async, [this] {
          work([] {});
          ++session().idle_cores;
        }));
      }
    });
    ++session().idle_cores;  // nested jobs may use this thread's core while it waits
    for (const std::future<void>& helper : helpers) {
      while (helper.wait_for(kInterruptPeriod) != std::future_status::ready) attempt(stop_if_asked);
    }
    --session().idle_cores;
    if (error_) std::rethrow_exception(error_);
  }

 private:
  Session::State& session() const { return *scope_.session; }

  void work(const std::function<void()>& before_job) {
    const JobScope* replaced = std::exchange(current_scope, &scope_);
    attempt([&] {
      for (std::size_t index = next_++; index < count_; index = next_++) {
        stop_if_asked();
        before_job();
        job_(index);
        const std::lock_guard lock(mutex_);
        if (progress_) progress_->update(++ended_);
      }
    });
    current_scope = replaced;
  }

  void attempt(const std::function<void()>& action) {
    try {
      action();
    } catch (...) {
      if (!scope_.failed.exchange(true)) error_ = std::current_exception();
    }
  }

  std::size_t count_;
  const std::function<void(std::size_t)>& job_;
  JobScope scope_;
  std::atomic<std::size_t> next_ = 0;
  std::exception_ptr error_;
  std::mutex mutex_;  ///< guards the two below
  std::size_t ended_ = 0;
  std::optional<Progress> progress_;
};

}  // namespace

Session::Session(SessionOptions options) : state_(std::make_unique<State>(std::move(options))) {}

Session::~Session() { current_scope = state_->replaced_scope; }

void stop_if_asked() {
  if (current_scope == nullptr) return;
  const Session::State& session = *current_scope->session;
  if (session.options.check_interrupt && session.owner == std::this_thread::get_id()) {
    session.options.check_interrupt();
  }
  for (const JobScope* scope = current_scope; scope != nullptr; scope = scope->outer) {
    if (scope->failed) throw RunError("another job failed");
  }
}

std::string ask_simgrid(SimgridTask task, const std::string& request) {
  std::optional<Session> own;
  if (current_scope == nullptr) own.emplace();
  return current_scope->session->simgrid.ask(task, request);
}

void run_jobs(std::size_t count, const std::function<void(std::size_t index)>& job,
              const JobOptions& options) {
  std::optional<Session> own;
  if (current_scope == nullptr) own.emplace();
  JobQueue(count, job, options).run();
}

}  // namespace attn2d
