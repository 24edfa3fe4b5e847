#include "attn2d/schedule/algorithms/parts/ring_attention.hpp"

#include <utility>

#include "attn2d/schedule/algorithms/parts/layouts.hpp"

namespace attn2d {
namespace {

/// One trip of the K/V blocks round the ring. A step is one block; a lap is one inner ring's worth
/// of steps, so in a plain ring every step is a lap.
class RingTrip {
 public:
  /// A reverse trip starts with the block that a forward trip ends with, and ends with one's own.
  RingTrip(ProgramBuilder& builder, Team team, int inner, bool reverse, const Block& first)
      : team_(std::move(team)),
        member_(team_.group.member_of(builder.rank())),
        inner_(inner),
        direction_(reverse ? -1 : 1),
        head_start_(reverse ? 1 : 0),
        first_(first),
        lap_starts_(builder.double_buffer(first)),
        within_lap_(inner > 1 ? builder.double_buffer(first) : DoubleBuffer{}) {}

  int steps() const { return team_.group.size; }
  int laps() const { return steps() / inner_; }
  int steps_per_lap() const { return inner_; }

  TokenSet tokens_at(int step) const {
    return team_.share_of(member_at(head_start_ - direction_ * (step / inner_),
                                    head_start_ - direction_ * (step % inner_)));
  }

  Block block_at(int step) const {
    if (step == 0) return first_;
    return step % inner_ == 0 ? lap_starts_.at(step / inner_, tokens_at(step))
                              : within_lap_.at(step % inner_, tokens_at(step));
  }

  /// Starts the transfers that run during `step`, grouped with `messages`.
  void pass_on(Steps& out, int step, const Block& held, Messages& messages) const {
    if (step % inner_ == 0 && step + inner_ < steps()) {
      Messages to_next_ring;
      shift(inner_ == 1 ? messages : to_next_ring, held, block_at(step + inner_), 1, 0);
      out.transfers_on(Stream::kSide).exchange(to_next_ring);
    }
    if ((step + 1) % inner_ != 0) shift(messages, held, block_at(step + 1), 0, 1);
    out.exchange(messages);
  }

  /// Sends something of the block of `step` to the rank that holds that block one step later.
  void follow(Messages& messages, int step, const Block& outgoing, const Block& incoming) const {
    shift(messages, outgoing, incoming, (step + 1) % inner_ == 0 ? 1 : 0, 1);
  }

 private:
  int member_at(int rings_ahead, int places_ahead) const {
    return wrap(member_ / inner_ + rings_ahead, laps()) * inner_ +
           wrap(member_ + places_ahead, inner_);
  }

  void shift(Messages& messages, const Block& outgoing, const Block& incoming, int rings,
             int places) const {
    messages.shift(outgoing, team_.group.rank(member_at(direction_ * rings, direction_ * places)),
                   incoming,
                   team_.group.rank(member_at(-direction_ * rings, -direction_ * places)));
  }

  Team team_;
  int member_;
  int inner_;
  int direction_;
  int head_start_;
  Block first_;
  DoubleBuffer lap_starts_, within_lap_;
};

/// Loops over laps, so that every iteration is alike and can be folded.
template <typename Body>
void for_each_step(ProgramBuilder& builder, const RingTrip& trip, Body body) {
  builder.loop(trip.laps(), [inner = trip.steps_per_lap(), body](Steps& steps, int lap) {
    for (int step = lap * inner; step < (lap + 1) * inner; ++step) body(steps, step);
  });
}

}  // namespace

RingAttention::RingAttention(ProgramBuilder& builder, Team team, const Options& options, int inner)
    : builder_(builder),
      team_(std::move(team)),
      inner_(inner == team_.group.size ? 1 : inner),
      trailing_hop_(options.is("trailing-hop", "yes") && team_.group.size > 1) {}

Block RingAttention::forward(const Block& q, const Block& kv) {
  using enum Tensor;
  const RingTrip trip(builder_, team_, inner_, false, kv);
  const DataType input_type = builder_.workload().type;
  const Block result =
      builder_.allocate({kO, kLse}, q.shard(), trip.steps() > 1 ? DataType::kFp32 : input_type);
  const Block partial = builder_.allocate({kO, kLse}, q.shard(), builder_.partial_type());

  for_each_step(builder_, trip, [=](Steps& steps, int step) {
    const Block held = trip.block_at(step);
    Messages messages;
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
  const DoubleBuffer dkv = builder_.double_buffer({kDK, kDV}, home, partial_type);
  const Block dkv_so_far = builder_.allocate({kDK, kDV}, home, partial_type);

  for_each_step(builder_, trip, [=](Steps& steps, int step) {
    const Block held = trip.block_at(step);
    const Block incoming = dkv_so_far.holding(held.tokens());
    const Block dkv_here = dkv.at(step, held.tokens());
    Messages messages;  // dK/dV travel one step behind K/V
    if (step > 0)
      trip.follow(messages, step - 1, dkv.at(step - 1, trip.tokens_at(step - 1)), incoming);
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

  const int last = trip.steps() - 1;
  const Block dkv_last = dkv.at(last, trip.tokens_at(last));
  if (!trailing_hop_) return dq + dkv_last;
  Messages last_hop;
  trip.follow(last_hop, last, dkv_last, dkv_so_far);
  builder_.exchange(last_hop);
  return dq + dkv_so_far;
}

OptionInfo trailing_hop_option() {
  return {.name = "trailing-hop",
          .choices = {"no", "yes"},
          .help = "the backward ring keeps the forward direction, so dK/dV need one more hop"};
}

}  // namespace attn2d
