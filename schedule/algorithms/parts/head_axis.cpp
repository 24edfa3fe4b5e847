#include "attn2d/schedule/algorithms/parts/head_axis.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <utility>

#include "attn2d/schedule/algorithms/parts/layouts.hpp"
#include "attn2d/support/errors.hpp"

namespace attn2d {
namespace {

/// One member's tokens, for one chunk of another member's heads.
struct HeadAxisPieces {
  Team team;
  int heads;
  int chunks;
  int chunk;

  HeadRange heads_of(int member) const {
    const HeadRange share = head_share(heads, team.group.size, member);
    const HeadRange part = head_share(share.size(), chunks, chunk);
    return {share.begin + part.begin, share.begin + part.end};
  }
  Shard between(int token_owner, int head_owner) const {
    return {team.share_of(token_owner), heads_of(head_owner)};
  }
};

Team team_of_slices(const RankGroup& group, const TokenSet& tokens) {
  // Every all-to-all asks for every slice, and a pack's are costly.
  const auto slices = std::make_shared<std::vector<TokenSet>>(group.size);
  for (int member = 0; member < group.size; ++member) {
    (*slices)[member] = tokens.slice(even_part(tokens.size(), group.size, member));
  }
  return {group, [slices](int member) { return (*slices)[member]; }, tokens};
}

bool shares_kv_heads(const Workload& workload, HeadAxisPieces pieces) {
  for (pieces.chunk = 0; pieces.chunk < pieces.chunks; ++pieces.chunk) {
    for (int member = 0; member < pieces.team.group.size; ++member) {
      if (pieces.heads_of(member).begin % workload.group_size() != 0) return true;
    }
  }
  return false;
}

}  // namespace

HeadAxis::HeadAxis(ProgramBuilder& builder, const RankGroup& group, const TokenSet& tokens)
    : HeadAxis(builder, team_of_slices(group, tokens)) {}

HeadAxis::HeadAxis(ProgramBuilder& builder, Team team, std::optional<Team> keys)
    : builder_(builder), team_(std::move(team)), key_team_(std::move(keys)) {}

HeadLoad HeadAxis::load_of_chunk(int chunk) const {
  const Workload& workload = builder_.workload();
  const HeadAxisPieces pieces{team_, workload.heads, chunks_, chunk};
  HeadLoad most;
  for (int member = 0; member < team_.group.size; ++member) {
    most.heads = std::max(most.heads, pieces.heads_of(member).size());
    most.kv_heads = std::max(most.kv_heads, workload.kv_heads_of(pieces.heads_of(member)).size());
  }
  return most;
}

Shard HeadAxis::home_of(const Team& team) const {
  return builder_.with_all_heads(team.share_of(team.group.member_of(builder_.rank())));
}

/// Chunks take the side stream, so as not to queue with the transfers of the attention within.
Steps HeadAxis::transfers() const {
  return chunks_ > 1 ? builder_.transfers_on(Stream::kSide) : static_cast<const Steps&>(builder_);
}

Block HeadAxis::to_heads(const Team& team, const Block& block, int chunk) {
  if (team.group.size == 1) return block;
  const HeadAxisPieces pieces{team, builder_.workload().heads, chunks_, chunk};
  Block by_heads = builder_.allocate_like(
      block, {team.gathered, pieces.heads_of(team.group.member_of(builder_.rank()))});
  transfers().all_to_all(
      team.group, block, by_heads, [pieces](int from, int to) { return pieces.between(from, to); },
      Combine::kCopy);
  return by_heads;
}

void HeadAxis::to_tokens(const Block& block, int chunk, Combine combine, Block& by_tokens) {
  if (team_.group.size == 1) {
    by_tokens = block;
    return;
  }
  const HeadAxisPieces pieces{team_, builder_.workload().heads, chunks_, chunk};
  if (chunk == 0) {
    by_tokens = builder_.allocate_like(block, home_of(team_));
    if (combine == Combine::kAdd) builder_.clear(by_tokens);
  }
  transfers().all_to_all(
      team_.group, block, by_tokens,
      [pieces](int from, int to) { return pieces.between(to, from); }, combine);
}

void HeadAxis::write_program(const Forward& forward, const Backward& backward) {
  const Inputs home = builder_.own(home_of(team_), home_of(key_team_.value_or(team_)));
  const std::vector<Block> saved = write_forward(home, forward);
  if (builder_.begin_backward()) write_backward(home, saved, backward);
}

std::vector<Block> HeadAxis::write_forward(const Inputs& home, const Forward& forward) {
  using enum Tensor;
  const auto fetch = [&](int chunk) {
    if (key_team_) {
      const Block q = to_heads(team_, home.q, chunk);
      return Inputs{q, to_heads(*key_team_, home.kv, chunk)};
    }
    const Block qkv = to_heads(team_, home.q + home.kv, chunk);
    return Inputs{qkv.only({kQ}), qkv.only({kK, kV})};
  };
  std::vector<Block> saved;
  Block o, lse;
  Inputs next = fetch(0);
  for (int chunk = 0; chunk < chunks_; ++chunk) {
    const Inputs inputs = next;
    if (chunk + 1 < chunks_) next = fetch(chunk + 1);
    const Block result = forward(chunk, inputs.q, inputs.kv);
    to_tokens(result.only({kO}), chunk, Combine::kCopy, o);
    saved.push_back(inputs.q + result);
    if (chunks_ == 1) {
      lse = result.only({kLse});
      continue;
    }
    if (chunk == 0) {
      const HeadRange mine = head_share(builder_.workload().heads, team_.group.size,
                                        team_.group.member_of(builder_.rank()));
      lse = builder_.allocate({kLse}, {team_.gathered, mine}, DataType::kFp32);
    }
    builder_.copy(result, lse);
  }
  builder_.output(o);
  builder_.output(lse);
  return saved;
}

void HeadAxis::write_backward(const Inputs& home, const std::vector<Block>& saved,
                              const Backward& backward) {
  using enum Tensor;
  const Workload& workload = builder_.workload();
  // Those that share a kv head each hold only a part of its gradient.
  const bool adds = shares_kv_heads(workload, {team_, workload.heads, chunks_, 0});
  Block by_tokens;
  Block next = to_heads(team_, home.d_o, 0);
  for (int chunk = 0; chunk < chunks_; ++chunk) {
    const Block d_o = next;
    if (chunk + 1 < chunks_) next = to_heads(team_, home.d_o, chunk + 1);
    const Block gradients = backward(chunk, builder_.with_delta(saved[chunk] + d_o));
    const Block dq = builder_.converted(gradients.only({kDQ}), workload.type);
    const Block dkv = builder_.converted(gradients.only({kDK, kDV}),
                                         adds ? builder_.partial_type() : workload.type);
    to_tokens(dq + dkv, chunk, adds ? Combine::kAdd : Combine::kCopy, by_tokens);
  }
  builder_.output(by_tokens);
}

int pipe_chunks(const Options& options) { return options.has("pipe") ? options.count("pipe") : 1; }

OptionInfo pipe_option() {
  return {
      .name = "pipe",
      .form = OptionInfo::Form::kCount,
      .help = "chunks of heads in which the all-to-alls run, beside kernels (UPipe; default 1)"};
}

void resolve_pipe(const Workload& workload, const Options& options, int members) {
  if (pipe_chunks(options) == 1) return;
  if (members == 1)
    throw Infeasible("pipe cuts up Ulysses' all-to-alls, so it needs a Ulysses degree over 1");
  if (options.count("pipe") > workload.heads / members) {
    throw Infeasible(fmt::format("pipe={} is more chunks than a rank's {} heads",
                                 options.count("pipe"), workload.heads / members));
  }
}

std::vector<Options> pipe_refinements(const Workload& workload, const Options& setting,
                                      int members) {
  constexpr int kMostChunks = 8;
  std::vector<Options> refinements;
  for (int chunks = 2; members > 1 && chunks <= std::min(kMostChunks, workload.heads / members);
       chunks *= 2) {
    refinements.push_back(setting);
    refinements.back().set("pipe", std::to_string(chunks));
  }
  return refinements;
}

OptionInfo ulysses_option() {
  return {.name = "ulysses",
          .form = OptionInfo::Form::kCount,
          .help = "ranks that split the heads; 1 turns that off (default: least traffic)"};
}

void require_head_axis(const Workload& workload, int members) {
  if (members > workload.heads) {
    throw Infeasible(fmt::format("{} ranks cannot split {} heads", members, workload.heads));
  }
  if (workload.ranks % members != 0) {
    throw Infeasible(fmt::format("ulysses={} does not divide {} ranks", members, workload.ranks));
  }
}

std::vector<int> head_axis_sizes(const Workload& workload) {
  std::vector<int> sizes = divisors_of(workload.ranks);
  std::erase_if(sizes, [&](int members) { return members > workload.heads; });
  return sizes;
}

HeadLoad head_load(const Workload& workload, int members) {
  HeadLoad most;
  for (int member = 0; member < members; ++member) {
    const HeadRange heads = head_share(workload.heads, members, member);
    most.heads = std::max(most.heads, heads.size());
    most.kv_heads = std::max(most.kv_heads, workload.kv_heads_of(heads).size());
  }
  return most;
}

AxisTraffic axis_traffic(const Workload& workload, int members) {
  const HeadLoad load = head_load(workload, members);
  // Q and O, K and V; in training also their gradients. Behind the all-to-alls a block has
  // `members` times the tokens, and the backward pass moves Q, K and V a second time.
  const double each_side = workload.training ? 4 : 2;
  const double keys = key_head_share(workload) * load.kv_heads *
                      static_cast<double>(workload.total_tokens()) /
                      static_cast<double>(workload.seq);
  return {.all_to_alls = each_side * (members - 1) * (load.heads + keys),
          .per_column = (workload.training ? 5.0 : 2.0) * members * load.heads,
          .per_row = (workload.training ? 6.0 : 2.0) * members * keys};
}

int cheapest_head_axis(const Workload& workload, const std::function<double(int)>& traffic) {
  std::vector<int> sizes = head_axis_sizes(workload);
  constexpr double kMostImbalance = 1.15;  // the busiest member's heads over the mean
  std::erase_if(sizes, [&](int members) {
    return members * divide_up(workload.heads, members) > kMostImbalance * workload.heads;
  });
  return *std::min_element(sizes.begin(), sizes.end(),
                           [&](int left, int right) { return traffic(left) < traffic(right); });
}

}  // namespace attn2d
