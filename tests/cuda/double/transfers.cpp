#include "cuda/double/transfers.hpp"

#include <algorithm>
#include <cstring>
#include <optional>

#include "attn2d/kernels/cpu/elements.hpp"
#include "cuda/emulator/device_memory.hpp"

namespace attn2d::emulator {

/// The calls that make up one transfer: a send and its receive, or one for each member.
struct Meeting {
  std::vector<std::optional<Call>> sides;
  std::size_t running = 0;
  bool done = false;
  bool lost = false;  ///< to a network fault

  bool can_happen() const {
    return !lost && std::all_of(sides.begin(), sides.end(), [](const std::optional<Call>& side) {
      return side && !side->communicator->released;
    });
  }
};

namespace {

bool is_collective(const Call& call) {
  return call.kind != CallKind::kSend && call.kind != CallKind::kReceive;
}

DataType data_type_of(ncclDataType_t type) {
  insist(type == ncclFloat32 || type == ncclBfloat16 || type == ncclFloat16, "an unknown type");
  if (type == ncclFloat32) return DataType::kFp32;
  return type == ncclBfloat16 ? DataType::kBf16 : DataType::kFp16;
}

std::size_t counted_bytes(const Call& call) {
  return call.count * (call.type == ncclChar ? 1 : element_bytes(data_type_of(call.type)));
}

/// A call's buffers lie on its GPU, and are either apart or in place as NCCL defines it.
void check_buffers(const Call& call) {
  const ncclComm& communicator = *call.communicator;
  const std::size_t piece = counted_bytes(call);
  const std::size_t whole = piece * communicator.clique->members.size();
  const auto* const from = static_cast<const char*>(call.from);
  const auto* const to = static_cast<const char*>(call.to);
  const std::size_t from_bytes = call.kind == CallKind::kReduceScatter ? whole : piece;
  const std::size_t to_bytes = call.kind == CallKind::kAllGather ? whole : piece;
  insist(
      call.kind == CallKind::kReceive || is_device_memory(communicator.gpu, call.from, from_bytes),
      "NCCL was given a source outside the GPU's allocations");
  insist(call.kind == CallKind::kSend || is_device_memory(communicator.gpu, call.to, to_bytes),
         "NCCL was given a target outside the GPU's allocations");
  if (!is_collective(call)) return;
  const bool apart = from + from_bytes <= to || to + to_bytes <= from;
  const std::size_t own = communicator.member * piece;
  const bool in_place = from + (from_bytes > piece ? own : 0) == to + (to_bytes > piece ? own : 0);
  insist(apart || in_place, "a collective's buffers overlap, but not in place");
}

/// As the simulator counts them. An all-reduce gives wrong sums on any communicator but its own.
std::int64_t bytes_to_account_for(const Call& call) {
  if (call.kind == CallKind::kReceive || call.kind == CallKind::kAllReduce) return 0;
  const std::size_t pieces =
      is_collective(call) ? call.communicator->clique->members.size() - 1 : 1;
  return static_cast<std::int64_t>(pieces * counted_bytes(call));
}

std::shared_ptr<Meeting> join_meeting(const Call& call) {
  ncclComm& communicator = *call.communicator;
  const int members = static_cast<int>(communicator.clique->members.size());
  insist(call.peer >= 0 && call.peer < members, "a peer outside the communicator");
  Route route{-1, -1};
  int side = communicator.member;
  if (!is_collective(call)) {
    side = call.kind == CallKind::kSend ? 0 : 1;
    route =
        side == 0 ? Route{communicator.member, call.peer} : Route{call.peer, communicator.member};
  }
  auto& meetings = communicator.clique->meetings[route];
  const std::size_t number = communicator.calls_made[route]++;
  if (number == meetings.size()) {
    meetings.push_back(std::make_shared<Meeting>());
    meetings.back()->sides.resize(is_collective(call) ? members : 2);
  }
  for (const std::optional<Call>& other : meetings[number]->sides) {
    insist(!other || (other->count == call.count && other->type == call.type &&
                      (!is_collective(call) || other->kind == call.kind)),
           "calls that meet differ in kind, count or type");
  }
  meetings[number]->sides[side] = call;
  return meetings[number];
}

/// Sums elements [first, first + count) as a ring does, rounding to the type at every hop.
std::vector<float> ring_sum(const Meeting& meeting, std::size_t first, std::size_t last_member) {
  const Call& any = *meeting.sides[0];
  const DataType type = data_type_of(any.type);
  std::vector<float> sum(any.count);
  for (std::size_t hop = 1; hop <= meeting.sides.size(); ++hop) {
    const void* const from = meeting.sides[(last_member + hop) % meeting.sides.size()]->from;
    for (std::size_t i = 0; i < sum.size(); ++i) {
      sum[i] = cpu::rounded_to(type, sum[i] + cpu::load_element(from, type, first + i));
    }
  }
  return sum;
}

void move_data(const Meeting& meeting) {
  const std::vector<std::optional<Call>>& sides = meeting.sides;
  const Call& first = *sides[0];
  const std::size_t bytes = counted_bytes(first);
  if (first.kind == CallKind::kSend) {
    std::memcpy(sides[1]->to, first.from, bytes);
  } else if (first.kind == CallKind::kAllGather) {
    for (const std::optional<Call>& receiver : sides) {
      for (std::size_t giver = 0; giver < sides.size(); ++giver) {
        std::memmove(static_cast<char*>(receiver->to) + giver * bytes, sides[giver]->from, bytes);
      }
    }
  } else {
    const bool scatters = first.kind == CallKind::kReduceScatter;
    std::vector<float> sum;
    for (std::size_t member = 0; member < sides.size(); ++member) {
      if (scatters || member == 0) sum = ring_sum(meeting, member * first.count, member);
      cpu::from_floats(sum.data(), std::ssize(sum), data_type_of(first.type), sides[member]->to);
    }
  }
}

/// One kernel of NCCL's: its calls progress together, and it ends when all have.
class Launch {
 public:
  Launch(Machine& machine, const std::vector<Call>& calls)
      : machine_(machine), communicator_(*calls[0].communicator), calls_(calls) {
    for (const Call& call : calls) {
      insist(call.communicator == &communicator_ && call.stream == calls[0].stream,
             "the double knows only groups on one communicator and stream");
      check_buffers(call);
      machine.assumed.spend(communicator_.gpu, communicator_.clique->gpus(),
                            bytes_to_account_for(call));
      meetings_.push_back(join_meeting(call));
    }
    communicator_.launches.push_back(number_);
    const NetworkFault fault = std::exchange(machine.settings.network_fault, NetworkFault::kNone);
    if (fault != NetworkFault::kNone) meetings_[0]->lost = true;
    if (fault == NetworkFault::kReported) communicator_.error = ncclRemoteError;
  }

  bool is_matched() const {
    return communicator_.released ||
           std::all_of(meetings_.begin(), meetings_.end(),
                       [](const auto& meeting) { return meeting->done || meeting->can_happen(); });
  }

  Progress advance() {
    if (communicator_.released) return Progress::kDone;
    if (!running_) return has_its_turn() ? start() : Progress::kBlocked;
    for (const auto& meeting : meetings_) {
      if (!meeting->done) return Progress::kBlocked;
    }
    communicator_.launches.pop_front();
    return Progress::kDone;
  }

 private:
  bool has_its_turn() const {
    const bool one_at_a_time = machine_.settings.seed % 2 == 1;
    const auto is_ahead = [&](const ncclComm* other) {
      const bool competes = one_at_a_time || other == &communicator_;
      return competes && !other->released && !other->launches.empty() &&
             other->launches.front() < number_;
    };
    const std::vector<ncclComm_t>& all = machine_.gpus[communicator_.gpu].communicators;
    return std::none_of(all.begin(), all.end(), is_ahead);
  }

  Progress start() {
    running_ = true;
    // From now on a receive may write at any moment.
    for (const Call& call : calls_) {
      if (call.kind == CallKind::kReceive) std::memset(call.to, kPoisonByte, counted_bytes(call));
    }
    for (const auto& meeting : meetings_) {
      if (++meeting->running < meeting->sides.size() || !meeting->can_happen()) continue;
      move_data(*meeting);
      meeting->done = true;
      machine_.collectives +=
          is_collective(*meeting->sides[0]) && meeting->sides[0]->count > 1 ? 1 : 0;
    }
    return Progress::kMoved;
  }

  inline static std::int64_t next_number_ = 0;
  const std::int64_t number_ = next_number_++;
  Machine& machine_;
  ncclComm& communicator_;
  std::vector<Call> calls_;
  std::vector<std::shared_ptr<Meeting>> meetings_;
  bool running_ = false;
};

}  // namespace

std::vector<int> Clique::gpus() const {
  std::vector<int> list(members.size());
  std::transform(members.begin(), members.end(), list.begin(),
                 [](const ncclComm* member) { return member->gpu; });
  return list;
}

void launch_calls(Machine& machine, const std::vector<Call>& calls) {
  Queue& queue = machine.queue_of(calls[0].stream);
  insist(queue.gpu == calls[0].communicator->gpu, "a communicator and a stream of two GPUs");
  const auto launch = std::make_shared<Launch>(machine, calls);
  machine.enqueue(queue, {.advance = [launch] { return launch->advance(); },
                          .is_matched = [launch] { return launch->is_matched(); }});
}

}  // namespace attn2d::emulator
