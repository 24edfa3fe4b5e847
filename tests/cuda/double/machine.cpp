#include "cuda/double/machine.hpp"

#include <algorithm>

#include "cuda/emulator/device_memory.hpp"

namespace attn2d::emulator {

void Queue::submit(Grid grid) {
  Machine::call(false, [&](Machine& machine) {
    if (machine.kernels++ == machine.settings.faulty_kernel) --grid.blocks;
    machine.enqueue_action(machine.queue_of(this), [grid, gpu = gpu, seed = machine.random()] {
      Statistics unused;
      run_grid(grid, gpu, seed, unused);
    });
    return true;
  });
}

Machine::Machine(const MachineSettings& settings)
    : settings(settings), random(settings.seed), gpus(settings.gpus) {
  current_ = this;
  current_gpu = 0;
}

Machine::~Machine() { current_ = nullptr; }

std::vector<std::string> Machine::complaints() {
  const std::lock_guard lock(mutex_);
  std::vector<std::string> all = violations_;
  if (live_allocations() > 0) all.emplace_back("memory was never freed");
  for (const Queue& queue : queues_) {
    if (!queue.destroyed) all.emplace_back("a stream was never destroyed");
  }
  for (const auto& resource : resources_) {
    if (!resource->released) all.emplace_back("a handle was never released");
  }
  return all;
}

Queue& Machine::make_queue() {
  Queue& queue = queues_.emplace_back();
  queue.gpu = current_gpu;
  return queue;
}

Queue& Machine::queue_of(cudaStream_t stream) {
  insist(stream != nullptr, "the default stream, which the others do not wait for");
  auto& queue = static_cast<Queue&>(*stream);
  insist(!queue.destroyed, "a stream that was destroyed");
  insist(queue.gpu == current_gpu, "a stream of another GPU than the thread's");
  return queue;
}

void Machine::enqueue(Queue& queue, Work work) {
  gpus[queue.gpu].host_waits = false;
  work.queued_us = host_clock_us;
  queue.work.push_back(std::move(work));
}

void Machine::enqueue_action(Queue& queue, std::function<void()> action) {
  enqueue(queue, {.advance = [action = std::move(action)] {
            action();
            return Progress::kDone;
          }});
}

bool Machine::has_transfers_queued(int gpu) const {
  return std::any_of(queues_.begin(), queues_.end(), [&](const Queue& queue) {
    return queue.gpu == gpu && std::any_of(queue.work.begin(), queue.work.end(),
                                           [](const Work& work) { return bool{work.is_matched}; });
  });
}

/// Were a GPU to start before its peers have called, their lateness would choose the order.
bool Machine::is_ready_to_run(int gpu) const {
  for (const Queue& queue : queues_) {
    if (queue.gpu != gpu) continue;
    for (const Work& work : queue.work) {
      if (work.is_matched && !work.is_matched()) return false;
    }
  }
  return gpus[gpu].host_waits;
}

bool Machine::advance(Queue& queue) {
  if (queue.work.empty()) return false;
  clock_us = std::max(clock_us, queue.work.front().queued_us);
  Progress progress = Progress::kDone;
  try {
    progress = queue.work.front().advance();
  } catch (const Violation& violation) {
    violations_.emplace_back(violation.what());
    gpus[queue.gpu].error = cudaErrorLaunchFailure;
  }
  if (progress == Progress::kDone) {
    queue.work.pop_front();
    ++clock_us;
  }
  return progress != Progress::kBlocked;
}

void Machine::run() {
  gpus[current_gpu].host_waits = true;
  std::vector<Queue*> ready;
  bool all_ready = true;
  for (Queue& queue : queues_) {
    if (queue.work.empty()) continue;
    if (is_ready_to_run(queue.gpu)) {
      ready.push_back(&queue);
    } else {
      all_ready = false;
    }
  }
  // Streams keep a rank for a while, so that one gets far ahead of another.
  constexpr int kMeanStepsBetweenShuffles = 32;
  std::shuffle(ready.begin(), ready.end(), random);
  while (std::any_of(ready.begin(), ready.end(), [&](Queue* queue) { return advance(*queue); })) {
    if (random() % kMeanStepsBetweenShuffles == 0) std::shuffle(ready.begin(), ready.end(), random);
  }
  if (!all_ready) return;
  for (const Queue* queue : ready) {
    if (queue->work.empty() || gpus[queue->gpu].error != cudaSuccess) continue;
    violations_.push_back("deadlock on GPU " + std::to_string(queue->gpu));
    gpus[queue->gpu].error = cudaErrorLaunchTimeout;
  }
}

}  // namespace attn2d::emulator
