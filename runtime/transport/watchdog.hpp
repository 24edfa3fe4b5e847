#pragma once

#include <chrono>
#include <condition_variable>
#include <functional>
#include <mutex>
#include <thread>

namespace attn2d {

/// Calls `action` on a thread of its own after every `period_s`, for as long as it lives.
class Watchdog {
 public:
  Watchdog(double period_s, const std::function<void()>& action)
      : thread_([this, period_s, action] {
          const std::chrono::duration<double> period(period_s);
          std::unique_lock lock(mutex_);
          while (!stop_requested_.wait_for(lock, period, [this] { return stopping_; })) action();
        }) {}

  ~Watchdog() {
    {
      const std::lock_guard lock(mutex_);
      stopping_ = true;
    }
    stop_requested_.notify_all();
    thread_.join();
  }

 private:
  std::mutex mutex_;
  std::condition_variable stop_requested_;
  bool stopping_ = false;
  std::thread thread_;
};

}  // namespace attn2d
