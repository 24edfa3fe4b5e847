#include <nccl.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cstring>
#include <thread>
#include <utility>

#include "cuda/double/transfers.hpp"

// On a communicator that does not block, a call may stay in progress, and has no effect on a stream
// until polling has seen it end.
namespace attn2d::emulator {
namespace {

thread_local int group_depth = 0;
thread_local std::vector<Call> grouped_calls;

template <typename Body>
ncclResult_t nccl_call(Body body) {
  return Machine::call(ncclInvalidUsage, body);
}

/// For a call on `communicator`, which is known once `body` has run: a blocking one returns only
/// when the call has ended.
template <typename Body>
ncclResult_t call_on(const ncclComm_t& communicator, Body body) {
  ncclResult_t status = nccl_call(body);
  while (status == ncclInProgress && communicator->blocks) {
    std::this_thread::sleep_for(std::chrono::microseconds(100));
    const ncclResult_t asked = ncclCommGetAsyncError(communicator, &status);
    if (asked != ncclSuccess) return asked;
  }
  return status;
}

void insist_none_in_progress(const Machine& machine, int gpu) {
  for (const ncclComm* communicator : machine.gpus[gpu].communicators) {
    insist(communicator->released || !communicator->unfinished_call,
           "an NCCL call while another on the same GPU is still in progress");
  }
}

ncclResult_t add_call(const Call& call, ncclRedOp_t reduction = ncclSum) {
  ncclGroupStart();
  const ncclResult_t status = nccl_call([&](Machine&) {
    insist(!live(call.communicator).finalized, "a transfer on a finalized communicator");
    insist(reduction == ncclSum, "the double knows only sums");
    grouped_calls.push_back(call);
    return ncclSuccess;
  });
  const ncclResult_t launched = ncclGroupEnd();
  return status == ncclSuccess ? launched : status;
}

std::shared_ptr<Clique> clique_named(const Machine& machine, const ncclUniqueId& id, int size) {
  for (const Gpu& gpu : machine.gpus) {
    for (const ncclComm* other : gpu.communicators) {
      if (std::memcmp(&other->id, &id, sizeof(id)) == 0) return other->clique;
    }
  }
  return std::make_shared<Clique>(Clique{.members = std::vector<ncclComm_t>(size)});
}

/// Leaves the call in progress until `arrived` holds for all members.
ncclResult_t until_all_members(ncclComm& communicator, bool (*arrived)(const ncclComm*)) {
  communicator.unfinished_call = [&members = communicator.clique->members, arrived] {
    return std::all_of(members.begin(), members.end(), arrived);
  };
  return ncclInProgress;
}

}  // namespace

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name)
extern "C" {

const char* ncclGetErrorString(ncclResult_t result) {
  return result == ncclRemoteError ? "remote error" : "invalid usage";
}
const char* ncclGetLastError(ncclComm_t /*communicator*/) { return "from the NCCL double"; }

ncclResult_t ncclGetVersion(int* version) {
  return nccl_call([&](Machine& machine) {
    *version = machine.settings.nccl_version;
    return ncclSuccess;
  });
}

ncclResult_t ncclGetUniqueId(ncclUniqueId* id) {
  static std::atomic<std::int64_t> ids_made = 0;
  const std::int64_t number = ++ids_made;
  *id = {};
  std::memcpy(id->internal, &number, sizeof(number));
  return ncclSuccess;
}

ncclResult_t ncclCommInitRankConfig(ncclComm_t* handle, int size, ncclUniqueId id, int member,
                                    ncclConfig_t* config) {
  return call_on(*handle, [&](Machine& machine) {
    const int minor = machine.settings.nccl_version / 100 % 100;
    if (minor >= 23 && minor <= 26) {
      insist(config->blocking == 1, "a communicator that does not block, on which this NCCL fails");
    } else {
      insist(config->blocking == 0, "a blocking communicator, which no deadline can interrupt");
    }
    insist_none_in_progress(machine, Machine::current_gpu);
    const std::shared_ptr<Clique> clique = clique_named(machine, id, size);
    insist(std::ssize(clique->members) == size && member >= 0 && member < size &&
               clique->members[member] == nullptr,
           "members that disagree about a communicator");
    for (const ncclComm* other : clique->members) {
      insist(other == nullptr || other->gpu != Machine::current_gpu, "two ranks on one GPU");
    }
    auto& communicator = machine.make<ncclComm>();
    communicator.id = id;
    communicator.blocks = config->blocking == 1;
    communicator.clique = clique;
    communicator.member = member;
    communicator.gpu = Machine::current_gpu;
    machine.gpus[communicator.gpu].communicators.push_back(&communicator);
    *handle = clique->members[member] = &communicator;
    if (std::count(clique->members.begin(), clique->members.end(), nullptr) == 0)
      machine.assumed.require_known(clique->gpus());
    return until_all_members(communicator, [](const ncclComm* other) { return other != nullptr; });
  });
}

ncclResult_t ncclCommGetAsyncError(ncclComm_t handle, ncclResult_t* state) {
  return nccl_call([&](Machine&) {
    ncclComm& communicator = live(handle);
    std::function<bool()>& call = communicator.unfinished_call;
    if (call && call()) call = nullptr;
    *state = call ? ncclInProgress : communicator.error;
    return ncclSuccess;
  });
}

ncclResult_t ncclCommFinalize(ncclComm_t handle) {
  return call_on(handle, [&](Machine& machine) {
    insist_none_in_progress(machine, live(handle).gpu);
    insist(handle->launches.empty(), "finalizing a communicator with transfers outstanding");
    handle->finalized = true;
    return until_all_members(*handle, [](const ncclComm* other) { return other->finalized; });
  });
}

ncclResult_t ncclCommDestroy(ncclComm_t handle) {
  return nccl_call([&](Machine&) {
    insist(live(handle).finalized && !handle->unfinished_call,
           "destroying a communicator before it is finalized, which blocks");
    handle->released = true;
    return ncclSuccess;
  });
}

ncclResult_t ncclCommAbort(ncclComm_t handle) {
  return nccl_call([&](Machine&) {
    live(handle).released = true;
    return ncclSuccess;
  });
}

ncclResult_t ncclGroupStart() {
  ++group_depth;
  return ncclSuccess;
}

ncclResult_t ncclGroupEnd() {
  ncclComm_t handle = grouped_calls.empty() ? nullptr : grouped_calls[0].communicator;
  return call_on(handle, [&](Machine& machine) {
    insist(group_depth > 0, "ending a group that was not started");
    if (--group_depth > 0 || grouped_calls.empty()) return ncclSuccess;
    const std::vector<Call> calls = std::exchange(grouped_calls, {});
    ncclComm& communicator = *handle;
    machine.host_clock_us += machine.settings.launch_us;
    insist_none_in_progress(machine, communicator.gpu);
    const int polls = static_cast<int>(machine.random() % 3);
    if (polls == 0) {
      launch_calls(machine, calls);
      return ncclSuccess;
    }
    communicator.unfinished_call = [&machine, calls, polls_left = polls]() mutable {
      if (--polls_left == 0) launch_calls(machine, calls);
      return polls_left <= 0;
    };
    return ncclInProgress;
  });
}

ncclResult_t ncclSend(const void* from, size_t count, ncclDataType_t type, int peer,
                      ncclComm_t handle, cudaStream_t stream) {
  return add_call({CallKind::kSend, from, nullptr, count, type, peer, handle, stream});
}

ncclResult_t ncclRecv(void* to, size_t count, ncclDataType_t type, int peer, ncclComm_t handle,
                      cudaStream_t stream) {
  return add_call({CallKind::kReceive, nullptr, to, count, type, peer, handle, stream});
}

ncclResult_t ncclAllGather(const void* from, void* to, size_t count, ncclDataType_t type,
                           ncclComm_t handle, cudaStream_t stream) {
  return add_call({CallKind::kAllGather, from, to, count, type, 0, handle, stream});
}

ncclResult_t ncclReduceScatter(const void* from, void* to, size_t count, ncclDataType_t type,
                               ncclRedOp_t reduction, ncclComm_t handle, cudaStream_t stream) {
  return add_call({CallKind::kReduceScatter, from, to, count, type, 0, handle, stream}, reduction);
}

ncclResult_t ncclAllReduce(const void* from, void* to, size_t count, ncclDataType_t type,
                           ncclRedOp_t reduction, ncclComm_t handle, cudaStream_t stream) {
  return add_call({CallKind::kAllReduce, from, to, count, type, 0, handle, stream}, reduction);
}

}  // extern "C"
// NOLINTEND(readability-inconsistent-declaration-parameter-name)

}  // namespace attn2d::emulator
