#pragma once

#include <array>
#include <vector>

#include "attn2d/schedule/lower/slots.hpp"

namespace attn2d::lowered {

/// Lowers exchanges and collectives to messages, and to the copies through staging memory round
/// them.
class Transfers {
 public:
  Transfers(PlanWriter& writer, Arrays& arrays, Slots& slots, const Workload& workload,
            const Target& target, int rank);

  void add(Stream stream, const Exchange& exchange);
  void add(Stream stream, const Collective& collective);

 private:
  /// One tensor's pieces, by member, each a dense array. An empty piece is null.
  using Pieces = std::vector<ArrayRef>;
  enum class Placing : std::uint8_t {
    kStaged,           ///< back to back in staging memory
    kBackToBack,       ///< the same, unless they lie so in their own array
    kEachWhereItLies,  ///< staged only if it is not dense there
  };
  /// Staging memory of one stream and type, and how much of it the current collective has taken.
  struct Staging {
    int allocation = kNone;
    std::int64_t taken = 0;
  };
  /// A tensor in a ring: the members' parts lie back to back in one allocation.
  struct RingTensor {
    int allocation = kNone;
    std::vector<std::int64_t> starts;  ///< and the end
    ArrayRef inbox;                    ///< for sums: as large as any part

    Region part(int member) const;
  };

  void gather_or_scatter(const Collective& collective);
  void all_reduce(const Collective& collective);
  void all_to_all(const Collective& collective);
  void add_pieces(const Collective& collective, const std::vector<Pieces>& sent,
                  const std::vector<Pieces>& received);
  void add_native_all_to_all(const RankGroup& group, const std::vector<ArrayRef>& inputs,
                             const std::vector<Pieces>& sent, const std::vector<Pieces>& received);
  /// Copies the pieces into the whole, or else adds or merges them onto it.
  void take_in(const Term& whole, Terms pieces, bool copies);
  Pieces place(const Array& whole, const std::vector<Shard>& shards, Placing placing);
  /// One that `adjoins` starts where the last ended.
  ArrayRef stage(const Buffer& buffer, bool adjoins = false);
  /// Between an array and pieces that lie elsewhere.
  void copy_pieces(const ArrayRef& whole, const Pieces& pieces, bool packs);
  /// One kernel for all. Published all-to-alls take one for each piece, and so do our own kernels.
  void combine(std::span<const Sum> sums);

  bool is_native(const std::vector<RingTensor>& tensors) const;
  void pass_round_ring(const RankGroup& group, const std::vector<RingTensor>& tensors, bool sums);
  void add_messages(Messages messages);
  void add_native(NativeCollective collective, std::int64_t sent_bytes);
  std::int64_t bytes_of(const Region& region);

  PlanWriter& writer_;
  Arrays& arrays_;
  Slots& slots_;
  const Workload& workload_;
  const Target& target_;
  int rank_;
  Stream stream_ = Stream::kCompute;
  CollectiveKind kind_ = CollectiveKind::kAllGather;          ///< of the current collective
  std::array<std::array<Staging, 2>, kStreamCount> staging_;  ///< by stream, and whether fp32
};

}  // namespace attn2d::lowered
