#pragma once

#include <condition_variable>
#include <cstdint>
#include <functional>
#include <mutex>
#include <thread>
#include <vector>

namespace attn2d::cpu {

/// Threads that sleep between jobs. The caller is one of them, so a pool of one starts none.
class ThreadPool {
 public:
  /// `thread` is below size(), and no two running tasks of a job share it. Must not throw.
  using Task = std::function<void(std::int64_t index, int thread)>;

  explicit ThreadPool(int threads);

  int size() const { return static_cast<int>(workers_.size()) + 1; }

  /// Starts the indices [0, count) in ascending order and returns when all have ended. Concurrent
  /// callers take turns.
  void run(std::int64_t count, const Task& task);

 private:
  void serve(const std::stop_token& stop, int thread);
  void drain(std::unique_lock<std::mutex>& lock, int thread);

  std::mutex turn_;
  std::mutex state_;  ///< guards everything below but the workers
  std::condition_variable_any job_posted_, job_ended_;
  const Task* task_ = nullptr;
  std::int64_t count_ = 0;
  std::int64_t started_ = 0;
  std::int64_t ended_ = 0;
  std::vector<std::jthread> workers_;  ///< last, so that they end first
};

/// As ThreadPool::run; without a pool, on the calling thread.
void run_tasks(ThreadPool* pool, std::int64_t count, const ThreadPool::Task& task);
inline int thread_count(const ThreadPool* pool) { return pool == nullptr ? 1 : pool->size(); }

}  // namespace attn2d::cpu
