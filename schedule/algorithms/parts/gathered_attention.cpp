#include "attn2d/schedule/algorithms/parts/gathered_attention.hpp"

#include <utility>

namespace attn2d {
namespace {

/// The blocks through which chunks pass between a rank's own block and the kernel.
class Stages {
 public:
  Stages(ProgramBuilder& builder, Levels levels, Stream stream, const Block& own)
      : levels_(std::move(levels)),
        stream_(stream),
        own_(own),
        at_kernel_(builder.double_buffer(own)) {
    for (std::size_t i = 1; i < levels_.size(); ++i) {
      between_.push_back(builder.allocate_like(own, own.shard()));
    }
  }

  Block at_kernel(int turn, HeadRange heads) const {
    if (is_own_block(heads)) return own_;
    return at_kernel_.at(turn,
                         Shard{levels_.empty() ? own_.tokens() : levels_.back().gathered, heads});
  }

  void gather(Steps& steps, int turn, HeadRange heads) const {
    if (heads.size() == 0 || is_own_block(heads)) return;
    if (levels_.empty()) steps.copy(own_, at_kernel(turn, heads));
    for (std::size_t i = 0; i < levels_.size(); ++i) {
      steps.transfers_on(stream_).gather(levels_[i], stage(i, turn, heads),
                                         stage(i + 1, turn, heads));
    }
  }

  /// Call once before the first scatter: all-to-alls combine with what their target holds.
  void prepare_scatters(Steps& steps, Combine combine) const {
    if (!levels_.empty() && (combine == Combine::kMerge || levels_.front().wanted_by))
      steps.clear(own_);
  }

  void scatter(Steps& steps, int turn, HeadRange heads, Combine combine) const {
    if (heads.size() == 0 || is_own_block(heads)) return;
    if (levels_.empty()) steps.copy(at_kernel(turn, heads), own_);
    Steps transfers = steps.transfers_on(stream_);
    for (std::size_t i = levels_.size(); i-- > 0;) {
      const Block whole = stage(i + 1, turn, heads);
      const Block share = stage(i, turn, heads);
      if (combine == Combine::kMerge) {
        if (i > 0) transfers.clear_for_transfer(share);
        transfers.scatter_merged(levels_[i], whole, share);
      } else {
        transfers.scatter_sums(levels_[i], whole, share);
      }
    }
  }

 private:
  bool is_own_block(HeadRange heads) const {
    return levels_.empty() && heads == own_.shard().heads;
  }

  /// What is held once `levels` teams have gathered.
  Block stage(std::size_t levels, int turn, HeadRange heads) const {
    if (levels == 0) return own_;
    if (levels == levels_.size()) return at_kernel(turn, heads);
    return between_[levels - 1].holding(Shard{levels_[levels - 1].gathered, heads});
  }

  Levels levels_;
  Stream stream_;
  Block own_;
  DoubleBuffer at_kernel_;
  std::vector<Block> between_;
};

/// Rows and columns use a stream each, so that a slow link on one does not hold up the other.
Stages row_stages(ProgramBuilder& b, const GatheredAttention::Setup& setup, const Block& own) {
  return {b, setup.row, setup.overlap ? Stream::kSide : Stream::kCompute, own};
}

Stages column_stages(ProgramBuilder& b, const GatheredAttention::Setup& setup, const Block& own) {
  return {b, setup.column, setup.overlap ? Stream::kCommunication : Stream::kCompute, own};
}

/// Calls `work(steps, chunks, chunk, queries, kv)` on each chunk once its inputs are on their way,
/// and `end_round(steps, chunks, round)` after the last chunk of a round.
template <typename Work, typename EndRound>
void for_each_chunk(ProgramBuilder& b, const GatheredAttention::Setup& setup,
                    const Block& own_queries, const Block& own_kv, Work work, EndRound end_round) {
  const HeadChunks chunks(own_kv.shard().heads, b.workload().group_size(), setup.head_chunk,
                          setup.load);
  const Stages queries = row_stages(b, setup, own_queries);
  const Stages keys = column_stages(b, setup, own_kv);
  keys.gather(b, 0, chunks.round(0));
  queries.gather(b, 0, chunks.chunk(0));
  b.loop(chunks.rounds(), [=](Steps& steps, int round) {
    keys.gather(steps, round + 1, chunks.round(round + 1));
    const Block kv = keys.at_kernel(round, chunks.round(round));
    for (int chunk = round * chunks.per_round(); chunk < (round + 1) * chunks.per_round();
         ++chunk) {
      queries.gather(steps, chunk + 1, chunks.chunk(chunk + 1));
      if (chunks.chunk(chunk).size() == 0) continue;
      work(steps, chunks, chunk, queries.at_kernel(chunk, chunks.chunk(chunk)), kv);
    }
    if (chunks.round(round).size() > 0) end_round(steps, chunks, round);
  });
}

}  // namespace

GatheredAttention::GatheredAttention(ProgramBuilder& builder, Setup setup)
    : builder_(builder), setup_(std::move(setup)) {
  for (Levels* levels : {&setup_.row, &setup_.column}) {
    std::erase_if(*levels, [](const Team& team) { return team.group.size == 1; });
  }
}

Block GatheredAttention::forward(const Block& q, const Block& kv) {
  kv_ = kv;
  const DataType input_type = builder_.workload().type;
  const Block result = builder_.allocate({Tensor::kO, Tensor::kLse}, q.shard(),
                                         setup_.row.empty() ? input_type : builder_.partial_type());
  const Stages results = row_stages(builder_, setup_, result);
  results.prepare_scatters(builder_, Combine::kMerge);
  for_each_chunk(
      builder_, setup_, q, kv,
      [=](Steps& steps, const HeadChunks& chunks, int chunk, const Block& q_g, const Block& kv_g) {
        steps.attend(q_g, kv_g, results.at_kernel(chunk, chunks.chunk(chunk)));
        results.scatter(steps, chunk, chunks.chunk(chunk), Combine::kMerge);
      },
      [](Steps&, const HeadChunks&, int) {});
  return builder_.converted(result, input_type);
}

Block GatheredAttention::backward(const Block& queries) {
  using enum Tensor;
  const Block dq = builder_.allocate({kDQ}, queries.shard(), builder_.partial_type());
  const Block dkv = builder_.allocate({kDK, kDV}, kv_.shard(), builder_.partial_type());
  const Block dkv_partial = builder_.allocate_like(dkv, kv_.shard());
  const Stages dqs = row_stages(builder_, setup_, dq);
  const Stages dkvs = column_stages(builder_, setup_, dkv);
  dkvs.prepare_scatters(builder_, Combine::kAdd);
  for_each_chunk(
      builder_, setup_, queries, kv_,
      [=](Steps& steps, const HeadChunks& chunks, int chunk, const Block& q_g, const Block& kv_g) {
        const Block dq_g = dqs.at_kernel(chunk, chunks.chunk(chunk));
        const Block dkv_g = dkvs.at_kernel(chunk / chunks.per_round(), kv_g.shard().heads);
        const bool starts_round = chunk % chunks.per_round() == 0;
        const Block written = starts_round ? dkv_g : dkv_partial.holding(kv_g.shard());
        steps.attend_backward(q_g, kv_g, dq_g, written);
        dqs.scatter(steps, chunk, chunks.chunk(chunk), Combine::kAdd);
        if (!starts_round) steps.add(written, dkv_g);
      },
      [=](Steps& steps, const HeadChunks& chunks, int round) {
        dkvs.scatter(steps, round, chunks.round(round), Combine::kAdd);
      });
  return dq + dkv;
}

}  // namespace attn2d
