#include "attn2d/kernels/cpu/thread_pool.hpp"

#include <fmt/core.h>

#include <system_error>

#include "attn2d/support/errors.hpp"

namespace attn2d::cpu {

ThreadPool::ThreadPool(int threads) {
  try {
    for (int thread = 1; thread < threads; ++thread) {
      workers_.emplace_back([this, thread] { serve(thread); });
    }
  } catch (const std::system_error& error) {
    stop();
    throw RunError(fmt::format("cannot start {} kernel threads: {}", threads, error.what()));
  }
}

ThreadPool::~ThreadPool() { stop(); }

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

void ThreadPool::serve(int thread) {
  std::unique_lock lock(state_);
  while (!stopping_) {
    drain(lock, thread);
    job_posted_.wait(lock, [this] { return stopping_ || started_ < count_; });
  }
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

void ThreadPool::stop() {
  {
    const std::lock_guard lock(state_);
    stopping_ = true;
  }
  job_posted_.notify_all();
  for (std::thread& worker : workers_) worker.join();
}

void run_tasks(ThreadPool* pool, std::int64_t count, const ThreadPool::Task& task) {
  if (thread_count(pool) > 1 && count > 1) {
    pool->run(count, task);
    return;
  }
  for (std::int64_t index = 0; index < count; ++index) task(index, 0);
}

}  // namespace attn2d::cpu
