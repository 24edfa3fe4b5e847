#include "attn2d/kernels/cpu/thread_pool.hpp"

#include <fmt/core.h>

#include <system_error>

#include "attn2d/support/errors.hpp"

namespace attn2d::cpu {

ThreadPool::ThreadPool(int threads) {
  try {
    for (int thread = 1; thread < threads; ++thread) {
      workers_.emplace_back([this, thread](const std::stop_token& stop) { serve(stop, thread); });
    }
  } catch (const std::system_error& error) {
    throw RunError(fmt::format("cannot start {} kernel threads: {}", threads, error.what()));
  }
}

void ThreadPool::run(std::int64_t count, const Task& task) {
  const std::lock_guard turn(turn_);
  std::unique_lock lock(state_);
  task_ = &task;
  count_ = count;
  started_ = ended_ = 0;
  job_posted_.notify_all();
  drain(lock, 0);
  job_ended_.wait(lock, [this] { return ended_ >= count_; });
}

void ThreadPool::serve(const std::stop_token& stop, int thread) {
  std::unique_lock lock(state_);
  while (job_posted_.wait(lock, stop, [this] { return started_ < count_; })) drain(lock, thread);
}

void ThreadPool::drain(std::unique_lock<std::mutex>& lock, int thread) {
  while (started_ < count_) {
    const std::int64_t index = started_++;
    lock.unlock();
    (*task_)(index, thread);
    lock.lock();
    if (++ended_ == count_) job_ended_.notify_one();
  }
}

void run_tasks(ThreadPool* pool, std::int64_t count, const ThreadPool::Task& task) {
  if (thread_count(pool) > 1 && count > 1) {
    pool->run(count, task);
    return;
  }
  for (std::int64_t index = 0; index < count; ++index) task(index, 0);
}

}  // namespace attn2d::cpu
