#include <cuda_runtime_api.h>

#include <algorithm>
#include <cstring>

#include "cuda/double/machine.hpp"
#include "cuda/emulator/device_memory.hpp"

namespace emulator = attn2d::emulator;
using emulator::insist;
using emulator::live;
using emulator::Machine;

struct CUevent_st : emulator::Resource {
  /// The time of the latest record: null before the first, and negative until it is reached.
  std::shared_ptr<std::int64_t> reached_us;
};

namespace {

template <typename Body>
cudaError_t cuda_call(Body body) {
  return Machine::call(cudaErrorInvalidValue, [&](Machine& machine) {
    body(machine);
    return cudaSuccess;
  });
}

constexpr std::size_t kGpuBytes = std::size_t{1} << 30;

int visible_gpu_count(const Machine& machine) {
  return Machine::only_visible_gpu ? 1 : machine.settings.gpus;
}

int gpu_of_ordinal(const Machine& machine, int ordinal) {
  insist(ordinal >= 0 && ordinal < visible_gpu_count(machine), "the number of no visible GPU");
  return Machine::only_visible_gpu.value_or(ordinal);
}

cudaError_t state_after_running(Machine& machine, const emulator::Queue& queue) {
  machine.run();
  const cudaError_t error = machine.gpus[queue.gpu].error;
  if (error != cudaSuccess) return error;
  return queue.work.empty() ? cudaSuccess : cudaErrorNotReady;
}

}  // namespace

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name)
extern "C" {

const char* cudaGetErrorString(cudaError_t /*error*/) { return "an error from the CUDA double"; }

cudaError_t cudaGetDeviceCount(int* count) {
  return Machine::call(cudaErrorUnknown, [&](Machine& machine) {
    *count = visible_gpu_count(machine);
    if (!machine.settings.has_driver) return cudaErrorInsufficientDriver;
    return *count == 0 ? cudaErrorNoDevice : cudaSuccess;
  });
}

cudaError_t cudaDriverGetVersion(int* version) {
  *version = 14020;
  return cudaSuccess;
}

cudaError_t cudaGetDeviceProperties(cudaDeviceProp* properties, int ordinal) {
  return cuda_call([&](Machine& machine) {
    const int gpu = gpu_of_ordinal(machine, ordinal);
    *properties = {.name = "emulated GPU"};
    properties->totalGlobalMem = kGpuBytes;
    properties->major = machine.settings.capability;
    std::memcpy(properties->uuid.bytes, &gpu, sizeof(gpu));
  });
}

cudaError_t cudaSetDevice(int ordinal) {
  return cuda_call(
      [&](Machine& machine) { Machine::current_gpu = gpu_of_ordinal(machine, ordinal); });
}

cudaError_t cudaMemGetInfo(size_t* free_bytes, size_t* total_bytes) {
  *total_bytes = kGpuBytes;
  *free_bytes = kGpuBytes / 4 * 3;
  return cudaSuccess;
}

cudaError_t cudaMalloc(void** address, size_t bytes) {
  *address = emulator::allocate(Machine::current_gpu, bytes);
  return cudaSuccess;
}

cudaError_t cudaFree(void* address) {
  return cuda_call([&](Machine& machine) {
    machine.run();
    insist(!machine.has_transfers_queued(Machine::current_gpu),
           "cudaFree would wait, with no deadline, for a transfer");
    insist(emulator::release(address), "freeing what is no allocation");
  });
}

cudaError_t cudaMemcpyAsync(void* to, const void* from, size_t bytes, cudaMemcpyKind direction,
                            cudaStream_t stream) {
  return cuda_call([&](Machine& machine) {
    const int gpu = Machine::current_gpu;
    insist(
        emulator::is_device_memory(gpu, to, bytes) == (direction != cudaMemcpyDeviceToHost) &&
            emulator::is_device_memory(gpu, from, bytes) == (direction != cudaMemcpyHostToDevice),
        "a copy in the wrong direction, or outside an allocation");
    machine.enqueue_action(machine.queue_of(stream), [=] { std::memcpy(to, from, bytes); });
  });
}

cudaError_t cudaDeviceGetStreamPriorityRange(int* lowest, int* highest) {
  *lowest = 0;
  *highest = -5;
  return cudaSuccess;
}

cudaError_t cudaStreamCreateWithPriority(cudaStream_t* stream, unsigned /*flags*/,
                                         int /*priority*/) {
  return cuda_call([&](Machine& machine) { *stream = &machine.make_queue(); });
}

cudaError_t cudaStreamDestroy(cudaStream_t stream) {
  return cuda_call([&](Machine& machine) {
    emulator::Queue& queue = machine.queue_of(stream);
    insist(queue.work.empty(), "destroying a stream with work queued");
    queue.destroyed = true;
  });
}

cudaError_t cudaStreamQuery(cudaStream_t stream) {
  return Machine::call(cudaErrorInvalidValue, [&](Machine& machine) {
    const emulator::Queue& queue = machine.queue_of(stream);
    const bool dawdles = !queue.work.empty() && machine.random() % 2 == 0;
    return dawdles ? cudaErrorNotReady : state_after_running(machine, queue);
  });
}

cudaError_t cudaStreamSynchronize(cudaStream_t stream) {
  return Machine::call(cudaErrorInvalidValue, [&](Machine& machine) {
    const cudaError_t state = state_after_running(machine, machine.queue_of(stream));
    insist(state != cudaErrorNotReady, "a wait, with no deadline, for a transfer");
    return state;
  });
}

cudaError_t cudaLaunchHostFunc(cudaStream_t stream, cudaHostFn_t function, void* data) {
  return cuda_call([&](Machine& machine) {
    machine.enqueue_action(machine.queue_of(stream), [&machine, function, data] {
      function(data);
      machine.clock_us = std::max(machine.clock_us, machine.host_clock_us);
    });
  });
}

cudaError_t cudaEventCreate(cudaEvent_t* event) {
  return cuda_call([&](Machine& machine) { *event = &machine.make<CUevent_st>(); });
}

cudaError_t cudaEventDestroy(cudaEvent_t event) {
  return cuda_call([&](Machine&) { live(event).released = true; });
}

cudaError_t cudaEventRecord(cudaEvent_t event, cudaStream_t stream) {
  return cuda_call([&](Machine& machine) {
    const auto time = live(event).reached_us = std::make_shared<std::int64_t>(-1);
    machine.enqueue_action(machine.queue_of(stream),
                           [&machine, time] { *time = machine.clock_us; });
  });
}

cudaError_t cudaStreamWaitEvent(cudaStream_t stream, cudaEvent_t event, unsigned /*flags*/) {
  return cuda_call([&](Machine& machine) {
    const auto time = live(event).reached_us;
    insist(time != nullptr, "a wait for an event that was never recorded, which CUDA ignores");
    machine.enqueue(machine.queue_of(stream), {.advance = [time] {
                      return *time < 0 ? emulator::Progress::kBlocked : emulator::Progress::kDone;
                    }});
  });
}

cudaError_t cudaEventElapsedTime(float* milliseconds, cudaEvent_t start, cudaEvent_t end) {
  return cuda_call([&](Machine&) {
    for (CUevent_st* event : {start, end}) {
      insist(live(event).reached_us && *event->reached_us >= 0, "the time of an unreached event");
    }
    *milliseconds = (*end->reached_us - *start->reached_us) / 1e3F;
  });
}

}  // extern "C"
// NOLINTEND(readability-inconsistent-declaration-parameter-name)
