#include "attn2d/support/interrupts.hpp"

#include <unistd.h>

#include <atomic>
#include <csignal>
#include <cstdint>
#include <ctime>

#include "attn2d/support/errors.hpp"

namespace attn2d {
namespace {

/// `timeout` and launchers send one interrupt twice: to the process, and to its group.
constexpr std::int64_t kSameInterruptMs = 1000;

/// A handler may walk this list at any time, so entries are only ever added.
struct RemovedFile {
  std::string path;
  const RemovedFile* next = nullptr;
};
std::atomic<const RemovedFile*> removed_files = nullptr;

std::atomic<int> deferrals = 0;
std::atomic<int> waiting_signal = 0;
std::atomic<std::int64_t> waiting_since_ms = 0;

void end_by_signal(int number) {
  for (const RemovedFile* file = removed_files; file != nullptr; file = file->next) {
    unlink(file->path.c_str());
  }
  std::signal(number, SIG_DFL);
  std::raise(number);
}

void on_interrupt(int number) {
  timespec now{};
  clock_gettime(CLOCK_MONOTONIC, &now);
  const std::int64_t now_ms = now.tv_sec * 1000 + now.tv_nsec / 1'000'000;
  if (waiting_signal == 0) waiting_since_ms = now_ms;
  waiting_signal = number;
  if (deferrals == 0 || now_ms - waiting_since_ms > kSameInterruptMs) end_by_signal(number);
}

}  // namespace

void handle_interrupts() {
  for (const int number : {SIGINT, SIGTERM, SIGHUP}) {
    struct sigaction action {};
    sigaction(number, nullptr, &action);
    if (action.sa_handler != SIG_DFL) continue;
    action.sa_handler = on_interrupt;
    action.sa_flags = SA_RESTART;
    sigaction(number, &action, nullptr);
  }
}

void remove_on_interrupt(const std::string& path) {
  auto* file = new RemovedFile{path, removed_files};
  while (!removed_files.compare_exchange_weak(file->next, file)) {
  }
}

DeferredInterrupt::DeferredInterrupt() { ++deferrals; }

DeferredInterrupt::~DeferredInterrupt() {
  if (--deferrals == 0 && waiting_signal != 0) end_by_signal(waiting_signal);
}

void stop_if_interrupted() {
  if (waiting_signal != 0) throw RunError("interrupted");
}

}  // namespace attn2d
