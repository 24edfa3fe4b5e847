#include "attn2d/schedule/algorithms/parts/ring_attention.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <numeric>
#include <optional>
#include <utility>

#include "attn2d/schedule/algorithms/parts/layouts.hpp"
#include "attn2d/support/errors.hpp"

namespace attn2d {
namespace {

/// The members of a ring, or of a double ring, as seen from one of them. A plain ring is inner
/// rings of one.
class RingSeats {
 public:
  RingSeats(const RankGroup& group, int inner, int rank, int ranks_per_node)
      : group_(group), inner_(inner) {
    // Neighbouring GPUs share a NIC, so the inner rings of a node are interleaved.
    const int per_node = std::gcd(group.size, std::max(1, ranks_per_node / group.stride));
    interleaved_ = per_node % inner == 0 ? per_node / inner : 1;
    const int member = group.member_of(rank);
    ring_ = member / (inner * interleaved_) * interleaved_ + member % interleaved_;
    place_ = member / interleaved_ % inner;
  }

  int rings() const { return group_.size / inner_; }
  int inner() const { return inner_; }

  int member_at(int rings_ahead, int places_ahead) const {
    const int ring = wrap(ring_ + rings_ahead, rings());
    return (ring / interleaved_ * inner_ + wrap(place_ + places_ahead, inner_)) * interleaved_ +
           ring % interleaved_;
  }

  Messages& shift(Messages& messages, const Block& outgoing, const Block& incoming, int rings_ahead,
                  int places_ahead) const {
    return messages.among(communicator(rings_ahead, places_ahead))
        .shift(outgoing, group_.rank(member_at(rings_ahead, places_ahead)), incoming,
               group_.rank(member_at(-rings_ahead, -places_ahead)));
  }

 private:
  /// The inner ring or the outer one. A diagonal hop, and an outer ring whose members are unevenly
  /// spaced, use the whole team's.
  RankGroup communicator(int rings_ahead, int places_ahead) const {
    const auto spaced = [this](int first, int step, int size) {
      return RankGroup{group_.rank(first), group_.stride * step, size};
    };
    if (inner_ == 1 || (rings_ahead != 0 && places_ahead != 0)) return group_;
    if (rings_ahead == 0) return spaced(member_at(0, -place_), interleaved_, inner_);
    if (interleaved_ == 1) return spaced(member_at(-ring_, 0), inner_, rings());
    return interleaved_ == rings() ? spaced(member_at(-ring_, 0), 1, rings()) : group_;
  }

  RankGroup group_;
  int inner_;
  int interleaved_;
  int ring_;
  int place_;
};

/// The transfers that start with one step: round the inner ring, and on to the next inner ring.
struct StepMessages {
  Messages inner, outer;
};

/// One trip of the K/V blocks round the ring. A step is one block; a lap is one inner ring's worth
/// of steps, so in a plain ring every step is a lap.
class RingTrip {
 public:
  /// A reverse trip starts with the block that a forward trip ends with, and ends with one's own.
  RingTrip(ProgramBuilder& builder, const Team& team, int inner, bool reverse, const Block& first)
      : seats_(team.group, inner, builder.rank(), builder.workload().ranks_per_node),
        share_of_(team.share_of),
        direction_(reverse ? -1 : 1),
        first_(first),
        lap_starts_(builder.double_buffer(first)),
        within_lap_(inner > 1 ? builder.double_buffer(first) : DoubleBuffer{}) {}

  int laps() const { return seats_.rings(); }
  int steps_per_lap() const { return seats_.inner(); }
  int steps() const { return laps() * steps_per_lap(); }
  bool starts_lap(int step) const { return step % steps_per_lap() == 0; }

  TokenSet tokens_at(int step) const {
    const int head_start = direction_ < 0 ? 1 : 0;
    return share_of_(seats_.member_at(head_start - direction_ * (step / steps_per_lap()),
                                      head_start - direction_ * (step % steps_per_lap())));
  }

  Block block_at(int step) const {
    if (step == 0) return first_;
    return starts_lap(step) ? lap_starts_.at(step / steps_per_lap(), tokens_at(step))
                            : within_lap_.at(step % steps_per_lap(), tokens_at(step));
  }

  Messages& shift(Messages& messages, const Block& outgoing, const Block& incoming, int rings,
                  int places) const {
    return seats_.shift(messages, outgoing, incoming, direction_ * rings, direction_ * places);
  }

  /// Adds the K/V that travel during `step`, and starts all the transfers.
  void pass_on(Steps& out, int step, const Block& held, StepMessages& messages) const {
    if (starts_lap(step) && step + steps_per_lap() < steps()) {
      shift(messages.outer, held, block_at(step + steps_per_lap()), 1, 0);
    }
    if (!starts_lap(step + 1)) shift(messages.inner, held, block_at(step + 1), 0, 1);
    out.transfers_on(steps_per_lap() > 1 ? Stream::kSide : Stream::kCommunication)
        .exchange(messages.outer);
    out.exchange(messages.inner);
  }

 private:
  RingSeats seats_;
  std::function<TokenSet(int)> share_of_;
  int direction_;
  Block first_;
  DoubleBuffer lap_starts_, within_lap_;
};

/// dK/dV, which travel one step behind their K/V.
struct TrailingGradients {
  DoubleBuffer made_here;
  Block arriving;
  /// With a trailing hop, every inner ring first takes them back to where their block entered it.
  std::optional<Block> at_entry;

  /// Sends those of step - 1 on, and returns those that arrive for `step`.
  Block bring(const RingTrip& trip, Steps& steps, int step, StepMessages& messages) const {
    const Block outgoing = made_here.at(step - 1, trip.tokens_at(step - 1));
    Block incoming = arriving.holding(trip.tokens_at(step));
    if (!trip.starts_lap(step)) {
      trip.shift(messages.inner, outgoing, incoming, 0, 1);
    } else if (at_entry) {
      const Block entered_here = at_entry->holding(trip.tokens_at(step - trip.steps_per_lap()));
      Messages exposed_hop;
      steps.transfers_on(Stream::kCompute)
          .exchange(trip.shift(exposed_hop, outgoing, entered_here, 0, 1));
      trip.shift(messages.outer, entered_here, incoming, 1, 0);
    } else {
      trip.shift(trip.steps_per_lap() > 1 ? messages.inner : messages.outer, outgoing, incoming, 1,
                 1);
    }
    return incoming;
  }
};

/// Loops over laps, so that every iteration is alike and can be folded.
template <typename Body>
void for_each_step(ProgramBuilder& builder, const RingTrip& trip, Body body) {
  builder.loop(trip.laps(), [inner = trip.steps_per_lap(), body](Steps& steps, int lap) {
    for (int step = lap * inner; step < (lap + 1) * inner; ++step) body(steps, step);
  });
}

}  // namespace

RingAttention::RingAttention(ProgramBuilder& builder, Team team, bool trailing_hop, int inner)
    : builder_(builder),
      team_(std::move(team)),
      inner_(inner == team_.group.size ? 1 : inner),
      trailing_hop_(trailing_hop && team_.group.size > 1) {}

Block RingAttention::forward(const Block& q, const Block& kv) {
  using enum Tensor;
  const RingTrip trip(builder_, team_, inner_, false, kv);
  const DataType input_type = builder_.workload().type;
  const Block result =
      builder_.allocate({kO, kLse}, q.shard(), trip.steps() > 1 ? DataType::kFp32 : input_type);
  const Block partial = builder_.allocate({kO, kLse}, q.shard(), builder_.partial_type());

  for_each_step(builder_, trip, [=](Steps& steps, int step) {
    const Block held = trip.block_at(step);
    StepMessages messages;
    trip.pass_on(steps, step, held, messages);
    if (step == 0) {
      steps.attend(q, held, result);
    } else if (steps.sees(q.tokens(), held.tokens())) {
      steps.attend(q, held, partial);
      steps.merge(partial, result);
    }
  });
  backward_start_ = trailing_hop_ ? kv : trip.block_at(trip.steps() - 1);
  return builder_.converted(result, input_type);
}

Block RingAttention::backward(const Block& queries) {
  using enum Tensor;
  const RingTrip trip(builder_, team_, inner_, !trailing_hop_, backward_start_);
  const Shard& home = queries.shard();
  const DataType partial_type = builder_.partial_type();
  const Block dq =
      builder_.allocate({kDQ}, home, trip.steps() > 1 ? DataType::kFp32 : partial_type);
  const Block dq_partial = builder_.allocate({kDQ}, home, partial_type);
  TrailingGradients dkv{builder_.double_buffer({kDK, kDV}, home, partial_type),
                        builder_.allocate({kDK, kDV}, home, partial_type)};
  if (trailing_hop_ && inner_ > 1) dkv.at_entry = builder_.allocate_like(dkv.arriving, home);

  for_each_step(builder_, trip, [=](Steps& steps, int step) {
    const Block held = trip.block_at(step);
    const Block dkv_here = dkv.made_here.at(step, held.tokens());
    StepMessages messages;
    const Block incoming = step > 0 ? dkv.bring(trip, steps, step, messages) : Block();
    trip.pass_on(steps, step, held, messages);
    if (step == 0) {
      steps.attend_backward(queries, held, dq, dkv_here);
    } else if (steps.sees(queries.tokens(), held.tokens())) {
      steps.attend_backward(queries, held, dq_partial, dkv_here);
      steps.add(dq_partial, dq);
      steps.add(incoming, dkv_here);
    } else {
      steps.copy(incoming, dkv_here);
    }
  });

  if (!trailing_hop_) return dq + dkv.made_here.at(trip.steps() - 1, home);
  StepMessages last_hop;
  const Block at_home = dkv.bring(trip, builder_, trip.steps(), last_hop);
  builder_.exchange(last_hop.outer);
  return dq + at_home;
}

OptionInfo inner_ring_option() {
  return {.name = "inner",
          .form = OptionInfo::Form::kCount,
          .help = "the size of a double ring's inner rings; 1 is one plain ring"};
}

void resolve_inner_ring(Options& options, int ring_size) {
  options.set_default("inner", "1");
  if (ring_size % options.count("inner") != 0) {
    throw Infeasible(
        fmt::format("inner={} does not divide the ring of {}", options.count("inner"), ring_size));
  }
}

std::vector<int> inner_ring_sizes(int ring_size, int members_per_node) {
  std::vector<int> sizes = divisors_of(ring_size);
  // Across nodes, inner rings of two still gain: they open a second connection.
  constexpr int kLargestRingSearchedWhole = 16;
  const int most =
      ring_size <= kLargestRingSearchedWhole ? ring_size : std::max(2, members_per_node);
  std::erase_if(sizes,
                [&](int inner) { return inner > 1 && (inner == ring_size || inner > most); });
  return sizes;
}

OptionInfo trailing_hop_option() {
  return {.name = "trailing-hop",
          .choices = {"no", "yes"},
          .help = "the backward ring keeps the forward direction, so dK/dV need one more hop"};
}

}  // namespace attn2d
