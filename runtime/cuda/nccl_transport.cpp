#include "attn2d/runtime/cuda/nccl_transport.hpp"

#include <algorithm>
#include <chrono>
#include <exception>
#include <thread>

namespace attn2d::cuda {
namespace {

/// A launch settles within microseconds, and a sleep there would leave the GPU idle.
constexpr std::chrono::milliseconds kEagerPolling{1};
constexpr std::chrono::microseconds kPollingPause{100};

/// A new communicator's identity, from its first member.
struct Invitation {
  std::size_t group_index;
  ncclUniqueId id;
};

ncclDataType_t nccl_type_of(DataType type) {
  if (type == DataType::kFp32) return ncclFloat32;
  return type == DataType::kBf16 ? ncclBfloat16 : ncclFloat16;
}

ncclResult_t call_collective(CollectiveKind kind, const CollectiveTensor& tensor, ncclComm_t handle,
                             cudaStream_t stream) {
  const ncclDataType_t type = nccl_type_of(tensor.type);
  if (kind == CollectiveKind::kAllGather) {
    return ncclAllGather(tensor.from, tensor.to, tensor.elements, type, handle, stream);
  }
  const auto sum = kind == CollectiveKind::kAllReduce ? ncclAllReduce : ncclReduceScatter;
  return sum(tensor.from, tensor.to, tensor.elements, type, ncclSum, handle, stream);
}

}  // namespace

int nccl_version() {
  int version = 0;
  return ncclGetVersion(&version) == ncclSuccess ? version : 0;
}

bool needs_blocking_communicators(int version) {
  return version >= NCCL_VERSION(2, 23, 0) && version < NCCL_VERSION(2, 27, 0);
}

NcclTransport::NcclTransport(World& world, const Streams& streams)
    : world_(world), streams_(streams) {
  agree(world, [this] {
    void* token = nullptr;
    check(cudaMalloc(&token, sizeof(float)), "allocating 4 bytes");
    line_up_token_.reset(token);
  });
  announce({});
}

NcclTransport::~NcclTransport() {
  gate_.open();
  // Closing in good order needs every rank, which a failure rules out.
  if (std::uncaught_exceptions() == 0 && streams_.query() == cudaSuccess) {
    try {
      while (!communicators_.empty()) close(communicators_.front().handle);
    } catch (const std::exception&) {
      // The results are complete, and what is left is aborted below.
    }
  }
  abort_all();
}

void NcclTransport::exchange(const StreamGroup& where, std::span<const Message> sends,
                             std::span<const Message> receives) {
  const auto member_for = [&](const Message& message) {
    return where.group.member_of(message.peer);
  };
  launch_group(where, [&](ncclComm_t handle, cudaStream_t on) {
    for (const Message& send : sends) {
      check_nccl(ncclSend(send.data, send.bytes, ncclChar, member_for(send), handle, on));
    }
    for (const Message& receive : receives) {
      check_nccl(ncclRecv(receive.data, receive.bytes, ncclChar, member_for(receive), handle, on));
    }
  });
}

void NcclTransport::collective(const StreamGroup& where, CollectiveKind kind,
                               std::span<const CollectiveTensor> tensors) {
  launch_group(where, [&](ncclComm_t handle, cudaStream_t on) {
    for (const CollectiveTensor& tensor : tensors) {
      check_nccl(call_collective(kind, tensor, handle, on));
    }
  });
}

void NcclTransport::launch_group(const StreamGroup& where,
                                 const std::function<void(ncclComm_t, cudaStream_t)>& calls) {
  aborting_on_failure([&] {
    ncclComm_t handle = find(where);
    if (handle == nullptr) throw RunError("a transfer on a group that has no NCCL communicator");
    check_nccl(ncclGroupStart());
    try {
      calls(handle, streams_[where.stream]);
    } catch (const RunError&) {
      ncclGroupEnd();
      throw;
    }
    // Until this has settled, an event or another communicator's kernel could overtake it.
    if (!check_nccl(ncclGroupEnd())) settle(handle, "NCCL to connect to its peers");
  });
}

void NcclTransport::line_up() {
  gate_.close(streams_[Stream::kCompute]);
  if (world_.size() == 1) return;
  const CollectiveTensor token{line_up_token_.get(), line_up_token_.get(), DataType::kFp32, 1};
  collective(line_up_group(), CollectiveKind::kAllReduce, {&token, 1});
}

void NcclTransport::finish() {
  gate_.open();
  aborting_on_failure([&] {
    poll_until(
        [&] {
          const cudaError_t status = streams_.query();
          if (status != cudaErrorNotReady) check(status, "running a kernel");
          // After a network error the streams may never empty.
          for (const Communicator& communicator : communicators_) is_settled(communicator.handle);
          return status == cudaSuccess;
        },
        "its GPU's kernels and transfers");
  });
}

void NcclTransport::announce(const std::vector<StreamGroup>& groups) {
  if (world_.size() == 1) return;
  std::vector<StreamGroup> wanted = groups;
  if (std::find(groups.begin(), groups.end(), line_up_group()) == groups.end())
    wanted.push_back(line_up_group());
  aborting_on_failure([&] { keep_only(wanted); });
}

void NcclTransport::keep_only(const std::vector<StreamGroup>& groups) {
  // Each communicator holds buffers on the GPU, so another schedule's are not kept.
  for (const Communicator& old : std::vector(communicators_)) {
    if (std::find(groups.begin(), groups.end(), old.where) == groups.end()) close(old.handle);
  }
  std::vector<Invitation> own;
  for (std::size_t index = 0; index < groups.size(); ++index) {
    if (groups[index].group.first != world_.rank() || find(groups[index]) != nullptr) continue;
    check_nccl(ncclGetUniqueId(&own.emplace_back(Invitation{index}).id));
  }
  // Every rank sees the invitations in one order, so no two wait for each other's communicators.
  for (const Invitation& invitation : all_gather_values(world_, own)) {
    const StreamGroup& where = groups[invitation.group_index];
    if (where.group.contains(world_.rank())) open(where, invitation.id);
  }
}

ncclComm_t NcclTransport::find(const StreamGroup& where) const {
  for (const Communicator& communicator : communicators_) {
    if (communicator.where == where) return communicator.handle;
  }
  return nullptr;
}

void NcclTransport::open(const StreamGroup& where, const ncclUniqueId& id) {
  ncclConfig_t config = NCCL_CONFIG_INITIALIZER;
  config.blocking = needs_blocking_communicators(nccl_version()) ? 1 : 0;
  ncclComm_t& handle = communicators_.emplace_back(Communicator{where}).handle;
  check_nccl(ncclCommInitRankConfig(&handle, where.group.size, id,
                                    where.group.member_of(world_.rank()), &config));
  settle(handle, "NCCL to create a communicator");
}

void NcclTransport::close(ncclComm_t handle) {
  check_nccl(ncclCommFinalize(handle));
  settle(handle, "NCCL to close a communicator");
  std::erase_if(communicators_, [&](const Communicator& open) { return open.handle == handle; });
  check_nccl(ncclCommDestroy(handle));
}

void NcclTransport::settle(ncclComm_t handle, const char* waiting_for) {
  poll_until([&] { return is_settled(handle); }, waiting_for);
}

void NcclTransport::poll_until(const std::function<bool()>& done, const char* waiting_for) {
  const auto start = std::chrono::steady_clock::now();
  while (!done()) {
    world_.check_alive();
    const std::chrono::duration<double> waited = std::chrono::steady_clock::now() - start;
    if (waited.count() > world_.timeout_s()) world_.give_up(waiting_for);
    waited < kEagerPolling ? std::this_thread::yield() : std::this_thread::sleep_for(kPollingPause);
  }
}

bool NcclTransport::is_settled(ncclComm_t handle) const {
  ncclResult_t state = ncclSuccess;
  check_nccl(ncclCommGetAsyncError(handle, &state));
  return check_nccl(state);
}

bool NcclTransport::check_nccl(ncclResult_t status) const {
  if (status == ncclSuccess || status == ncclInProgress) return status == ncclSuccess;
  throw RunError(fmt::format("NCCL failed on rank {}: {}: {} (NCCL_DEBUG=WARN tells more)",
                             world_.rank(), ncclGetErrorString(status), ncclGetLastError(nullptr)));
}

void NcclTransport::aborting_on_failure(const std::function<void()>& step) {
  try {
    step();
  } catch (...) {
    abort_all();
    throw;
  }
}

void NcclTransport::abort_all() {
  gate_.open();
  // All at once: an abort frees memory, which waits for the other communicators' stuck kernels.
  std::vector<std::jthread> aborts;
  for (const Communicator& communicator : communicators_) {
    if (communicator.handle == nullptr) continue;
    aborts.emplace_back([gpu = streams_.gpu(), handle = communicator.handle] {
      cudaSetDevice(gpu);
      ncclCommAbort(handle);
    });
  }
  aborts.clear();
  communicators_.clear();
  streams_.synchronize();
}

}  // namespace attn2d::cuda
