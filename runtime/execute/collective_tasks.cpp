#include "attn2d/runtime/execute/collective_tasks.hpp"

#include <algorithm>

#include "attn2d/runtime/execute/memory_plan.hpp"

namespace attn2d {
namespace {

/// One tensor's share of the staging memory: a dense run of pieces, by member, and an inbox for
/// what arrives apart from them.
struct TensorStaging {
  Buffers pieces;    ///< none for an all-reduce, which works in place
  Buffers arrivals;  ///< of an all-to-all, by member; the rank's own is among `pieces`
  std::int64_t inbox_bytes = 0;

  std::int64_t piece_bytes() const { return aligned_for_device(total_bytes(pieces)); }
  std::int64_t bytes() const { return piece_bytes() + aligned_for_device(inbox_bytes); }
};

TensorStaging stage_tensor(const Collective& collective, const Buffer& input, int member,
                           const Workload& workload) {
  TensorStaging staging;
  const int size = collective.group.size;
  if (collective.kind == CollectiveKind::kAllReduce) {
    staging.inbox_bytes = even_part(input.elements(), size, 0).end * element_bytes(input.type);
    return staging;
  }
  const auto piece = [&](int from, int to) {
    return holding(input, collective.piece(from, to), workload);
  };
  for (int other = 0; other < size; ++other) {
    const bool gathers = collective.kind == CollectiveKind::kAllGather;
    staging.pieces.push_back(gathers ? piece(other, member) : piece(member, other));
    if (collective.kind == CollectiveKind::kReduceScatter) {
      staging.inbox_bytes = std::max(staging.inbox_bytes, staging.pieces.back().bytes());
    } else if (collective.kind == CollectiveKind::kAllToAll) {
      staging.arrivals.push_back(piece(other, member));
      if (other != member) staging.inbox_bytes += staging.arrivals.back().bytes();
    }
  }
  return staging;
}

/// One tensor as the ring sees it: dense parts, by member.
struct RingTensor {
  DataType type = DataType::kFp32;
  std::vector<std::byte*> part_starts;  ///< and the end of the last
  std::byte* inbox = nullptr;

  std::int64_t part_bytes(int member) const {
    return part_starts[member + 1] - part_starts[member];
  }
  bool has_equal_parts() const {
    for (int member = 1; member + 1 < std::ssize(part_starts); ++member) {
      if (part_bytes(member) != part_bytes(0)) return false;
    }
    return true;
  }
};

class CollectiveWriter {
 public:
  CollectiveWriter(const Collective& collective, const CollectiveSite& site, TaskWriter& writer)
      : collective_(collective),
        site_(site),
        writer_(writer),
        size_(collective.group.size),
        member_(collective.group.member_of(site.rank)) {
    std::byte* next = site.staging;
    for (const PlacedBuffer& input : site.inputs) {
      const TensorStaging& staging =
          staging_.emplace_back(stage_tensor(collective, input.buffer, member_, writer.workload()));
      rings_.push_back(
          {input.buffer.type, part_starts(input, staging, next), next + staging.piece_bytes()});
      next += staging.bytes();
    }
  }

  void all_gather() {
    for (int tensor = 0; tensor < tensors(); ++tensor) pack(tensor, member_);
    if (!use_native()) gather_round_ring();
    for (int tensor = 0; tensor < tensors(); ++tensor) {
      for (int from = 0; from < size_; ++from) unpack(tensor, from);
    }
  }

  void reduce_scatter() {
    pack_all();
    if (!use_native()) sum_round_ring();
    for (int tensor = 0; tensor < tensors(); ++tensor) unpack(tensor, member_);
  }

  void all_reduce() {
    if (use_native()) return;
    sum_round_ring();
    gather_round_ring();
  }

  void all_to_all() {
    pack_all();
    ExchangeTask exchange{.group = communicator()};
    std::vector<std::vector<PlacedBuffer>> arrivals(size_);
    for (int tensor = 0; tensor < tensors(); ++tensor) {
      arrivals[member_].push_back(piece(tensor, member_));
      std::byte* inbox = rings_[tensor].inbox;
      for (int distance = 1; distance < size_; ++distance) {
        const int to = member_at(distance);
        const int from = member_at(-distance);
        const Buffer& arrival = staging_[tensor].arrivals[from];
        exchange.sends.push_back(part_message(rings_[tensor], to, distance));
        exchange.receives.push_back({collective_.group.rank(from), inbox, arrival.bytes()});
        arrivals[from].push_back({arrival, inbox});
        inbox += arrival.bytes();
      }
    }
    writer_.exchange(std::move(exchange));
    for (const std::vector<PlacedBuffer>& from_one_member : arrivals) combine(from_one_member);
  }

 private:
  int tensors() const { return static_cast<int>(rings_.size()); }
  RankGroup communicator() const {
    return collective_.on_job_communicator ? whole_job(writer_.workload()) : collective_.group;
  }
  int member_at(int distance) const { return ((member_ + distance) % size_ + size_) % size_; }

  std::vector<std::byte*> part_starts(const PlacedBuffer& input, const TensorStaging& staging,
                                      std::byte* staged) const {
    const bool in_place = collective_.kind == CollectiveKind::kAllReduce;
    std::vector<std::byte*> starts{in_place ? input.data : staged};
    for (int member = 0; member < size_; ++member) {
      starts.push_back(in_place
                           ? input.data + even_part(input.buffer.elements(), size_, member).end *
                                              element_bytes(input.buffer.type)
                           : starts.back() + staging.pieces[member].bytes());
    }
    return starts;
  }

  PlacedBuffer piece(int tensor, int member) const {
    return {staging_[tensor].pieces[member], rings_[tensor].part_starts[member]};
  }
  void pack(int tensor, int member) { writer_.copy(site_.inputs[tensor], piece(tensor, member)); }
  void unpack(int tensor, int member) {
    writer_.copy(piece(tensor, member), site_.outputs[tensor]);
  }
  void pack_all() {
    for (int tensor = 0; tensor < tensors(); ++tensor) {
      for (int to = 0; to < size_; ++to) pack(tensor, to);
    }
  }

  void combine(const std::vector<PlacedBuffer>& arrived) {
    const std::vector<PlacedBuffer>& outputs = site_.outputs;
    if (collective_.combine == Combine::kMerge) {
      writer_.merge(arrived[0], arrived[1], outputs[0], outputs[1]);
      return;
    }
    for (int tensor = 0; tensor < tensors(); ++tensor) {
      if (collective_.combine == Combine::kAdd) {
        writer_.accumulate(arrived[tensor], outputs[tensor]);
      } else {
        writer_.copy(arrived[tensor], outputs[tensor]);
      }
    }
  }

  /// Writes the transport's own collective if that can serve. All members decide alike.
  bool use_native() {
    if (!site_.transport_has_collectives) return false;
    const bool whole = collective_.kind == CollectiveKind::kAllReduce;
    CollectiveTask task{collective_.group, collective_.kind, {}};
    for (const RingTensor& ring : rings_) {
      if (!whole && !ring.has_equal_parts()) return false;
      const std::int64_t bytes = ring.part_starts[whole ? size_ : 1] - ring.part_starts[0];
      if (bytes == 0) continue;
      task.tensors.push_back({ring.part_starts[0], ring.type, bytes / element_bytes(ring.type)});
    }
    if (!task.tensors.empty()) writer_.add(std::move(task));
    return true;
  }

  /// A part of a tensor, to or from the member at `distance`.
  Message part_message(const RingTensor& ring, int part, int distance) const {
    return {collective_.group.rank(member_at(distance)), ring.part_starts[part],
            ring.part_bytes(part)};
  }

  void gather_round_ring() {
    for (int step = 0; step < size_ - 1; ++step) {
      ExchangeTask exchange{.group = communicator()};
      for (const RingTensor& ring : rings_) {
        exchange.sends.push_back(part_message(ring, member_at(-step), 1));
        exchange.receives.push_back(part_message(ring, member_at(-step - 1), -1));
      }
      writer_.exchange(std::move(exchange));
    }
  }

  void sum_round_ring() {
    for (int step = 0; step < size_ - 1; ++step) {
      const int arriving = member_at(-step - 2);
      ExchangeTask exchange{.group = communicator()};
      for (const RingTensor& ring : rings_) {
        exchange.sends.push_back(part_message(ring, member_at(-step - 1), 1));
        exchange.receives.push_back(part_message(ring, arriving, -1));
        exchange.receives.back().data = ring.inbox;
      }
      writer_.exchange(std::move(exchange));
      for (const RingTensor& ring : rings_) add_inbox_to_part(ring, arriving);
    }
  }

  /// A part need not be whole rows, so it is added as rows of a set width and a remainder.
  void add_inbox_to_part(const RingTensor& ring, int part) {
    constexpr int kWidth = 256;
    const std::int64_t elements = ring.part_bytes(part) / element_bytes(ring.type);
    const auto add = [&](std::int64_t first, std::int64_t rows, int width) {
      if (rows * width == 0) return;
      const auto view = [&](std::byte* start) {
        return TensorView{.data = start + first * element_bytes(ring.type),
                          .type = ring.type,
                          .rows = rows,
                          .dim = width};
      };
      writer_.add(AccumulateKernel{{view(ring.inbox), view(ring.part_starts[part]), {rows}}});
    };
    const auto remainder = static_cast<int>(elements % kWidth);
    add(0, elements / kWidth, kWidth);
    add(elements - remainder, 1, remainder);
  }

  const Collective& collective_;
  const CollectiveSite& site_;
  TaskWriter& writer_;
  int size_;
  int member_;
  std::vector<TensorStaging> staging_;
  std::vector<RingTensor> rings_;
};

}  // namespace

std::int64_t staging_bytes(const Collective& collective, int rank, const Workload& workload) {
  std::int64_t bytes = 0;
  for (const Buffer& input : collective.inputs) {
    bytes += stage_tensor(collective, input, collective.group.member_of(rank), workload).bytes();
  }
  return bytes;
}

void write_collective(const Collective& collective, const CollectiveSite& site,
                      TaskWriter& writer) {
  CollectiveWriter steps(collective, site, writer);
  switch (collective.kind) {
    case CollectiveKind::kAllGather:
      return steps.all_gather();
    case CollectiveKind::kReduceScatter:
      return steps.reduce_scatter();
    case CollectiveKind::kAllReduce:
      return steps.all_reduce();
    case CollectiveKind::kAllToAll:
      return steps.all_to_all();
  }
}

}  // namespace attn2d
