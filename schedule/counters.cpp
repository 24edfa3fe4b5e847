#include "attn2d/schedule/counters.hpp"

#include <algorithm>
#include <limits>
#include <numeric>

#include "attn2d/schedule/program/traffic.hpp"

namespace attn2d {
namespace {

/// A fraction of a second of counting. An all-to-all weighs as much as its group has members.
constexpr std::int64_t kCountedOperations = 400'000;
constexpr std::int64_t kFewestSampledRanks = 4;

/// Finds the peak of memory from when each slot is first and last used.
class MemoryTimeline {
 public:
  explicit MemoryTimeline(int slot_count) : slots_(slot_count) {}

  void use(const Buffer& buffer) {
    Lifetime& slot = slots_.at(buffer.slot);
    slot.first = std::min(slot.first, now_);
    slot.last = now_;
    slot.bytes = std::max(slot.bytes, buffer.bytes());
  }
  void use_briefly(std::int64_t bytes) { slots_.push_back({now_, now_, bytes}); }
  /// Returns the moment that just ended.
  int advance() { return now_++; }

  std::int64_t bytes_kept_past(int moment) const {
    std::int64_t bytes = 0;
    for (const Lifetime& slot : slots_) {
      if (slot.first <= moment && moment < slot.last) bytes += slot.bytes;
    }
    return bytes;
  }

  std::int64_t peak_bytes() const {
    std::vector<std::int64_t> change(now_ + 2);
    for (const Lifetime& slot : slots_) {
      if (slot.bytes == 0) continue;
      change[slot.first] += slot.bytes;
      change[slot.last + 1] -= slot.bytes;
    }
    std::partial_sum(change.begin(), change.end(), change.begin());
    return *std::max_element(change.begin(), change.end());
  }

 private:
  struct Lifetime {
    int first = std::numeric_limits<int>::max();
    int last = 0;
    std::int64_t bytes = 0;
  };
  std::vector<Lifetime> slots_;
  int now_ = 0;
};

Pass pass_of(Tensor tensor) {
  const bool gradient = tensor == Tensor::kDO || tensor == Tensor::kDQ || tensor == Tensor::kDK ||
                        tensor == Tensor::kDV;
  return gradient ? Pass::kBackward : Pass::kForward;
}

class ProgramCounter {
 public:
  ProgramCounter(const Program& program, const Workload& workload)
      : workload_(workload), rank_(program.rank), memory_(program.slot_count) {
    const int forward_end = count_pass(program, Pass::kForward);
    counts_.forward_sent_bytes = counts_.sent_bytes;
    count_pass(program, Pass::kBackward);
    counts_.peak_bytes = memory_.peak_bytes() + program.reserved_bytes;
    if (workload.training) {
      counts_.saved_bytes = memory_.bytes_kept_past(forward_end) + program.reserved_bytes;
    }
  }

  const Counts& counts() const { return counts_; }
  std::int64_t effort() const { return effort_; }

 private:
  /// Returns the moment at which the pass ends.
  int count_pass(const Program& program, Pass pass) {
    hold(program.inputs, pass);
    for_each_operation(program, pass, [this](const Operation& operation) { count(operation); });
    hold(program.outputs, pass);
    return memory_.advance();
  }

  void hold(const Buffers& buffers, Pass pass) {
    for (const Buffer& buffer : buffers) {
      if (pass_of(buffer.tensor) == pass) memory_.use(buffer);
    }
  }

  void count(const Operation& operation) {
    for_each_buffer(operation, [this](const Buffer& buffer, Access) { memory_.use(buffer); });
    counts_.sent_bytes += sent_bytes(operation, rank_, workload_);
    effort_ += 1;
    if (const auto* forward = std::get_if<Attend>(&operation.action)) {
      count_flops(Pass::kForward, forward->q, forward->k);
    } else if (const auto* backward = std::get_if<AttendBackward>(&operation.action)) {
      count_flops(Pass::kBackward, backward->q, backward->k);
    } else if (const auto* collective = std::get_if<Collective>(&operation.action)) {
      const Staging staging = staging_of(*collective, rank_, workload_);
      memory_.use_briefly(staging.packed_bytes + staging.unpacked_bytes);
      if (collective->kind == CollectiveKind::kAllToAll) effort_ += collective->group.size;
    }
    memory_.advance();
  }

  void count_flops(Pass pass, const Buffer& q, const Buffer& k) {
    const auto pairs = static_cast<double>(count_visible_pairs(workload_.mask, q.tokens, k.tokens));
    counts_.flops += attention_flops(workload_, pass, pairs * q.batch * q.heads.size());
    effort_ += static_cast<std::int64_t>(workload_.mask.document_ends().size());
  }

  const Workload& workload_;
  int rank_;
  MemoryTimeline memory_;
  Counts counts_;
  std::int64_t effort_ = 0;
};

/// Samples 0, 1 and 2 are the first, the last and the second rank. The rest step by a prime, since
/// an even spread can hit only the diagonal of a grid.
std::int64_t sampled_rank(std::int64_t sample, std::int64_t samples, std::int64_t ranks) {
  constexpr std::int64_t kPrimePastMaxRanks = 40507;
  if (samples == ranks) return sample;
  if (sample <= 2) return sample == 1 ? ranks - 1 : sample / 2;
  return sample * kPrimePastMaxRanks % ranks;
}

}  // namespace

Counts count_program(const Program& program, const Workload& workload) {
  return ProgramCounter(program, workload).counts();
}

Counts count_busiest(const Schedule& schedule, std::int64_t most_ranks) {
  const ProgramCounter first(schedule.program(0), schedule.workload);
  const std::int64_t ranks = schedule.workload.ranks;
  const std::int64_t affordable =
      std::max(kCountedOperations / (first.effort() + 1), kFewestSampledRanks);
  const std::int64_t visited = std::min({ranks, affordable, most_ranks});
  Counts most = first.counts();
  for (std::int64_t sample = 1; sample < visited; ++sample) {
    const auto rank = static_cast<int>(sampled_rank(sample, visited, ranks));
    const Counts counts = count_program(schedule.program(rank), schedule.workload);
    most.forward_sent_bytes = std::max(most.forward_sent_bytes, counts.forward_sent_bytes);
    most.sent_bytes = std::max(most.sent_bytes, counts.sent_bytes);
    most.flops = std::max(most.flops, counts.flops);
    most.peak_bytes = std::max(most.peak_bytes, counts.peak_bytes);
    most.saved_bytes = std::max(most.saved_bytes, counts.saved_bytes);
  }
  return most;
}

double attention_flops(const Workload& workload, Pass pass, double visible_pairs_of_all_heads) {
  // Forward: QK and PV. Backward: QK again, dQ and dK; dP and dV.
  const int multiply_adds = pass == Pass::kForward
                                ? workload.head_dim + workload.v_head_dim
                                : 3 * workload.head_dim + 2 * workload.v_head_dim;
  return 2 * visible_pairs_of_all_heads * multiply_adds;
}

}  // namespace attn2d
