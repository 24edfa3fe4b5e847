#include "attn2d/schedule/algorithms/parts/head_axis.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <utility>

#include "attn2d/schedule/algorithms/parts/layouts.hpp"
#include "attn2d/support/errors.hpp"

namespace attn2d {
namespace {

/// One member's tokens, for another member's heads.
struct HeadAxisPieces {
  Team team;
  int heads;

  Shard between(int token_owner, int head_owner) const {
    return {team.share_of(token_owner), head_share(heads, team.group.size, head_owner)};
  }
};

Team team_of_slices(const RankGroup& group, const TokenSet& tokens) {
  return {group,
          [tokens, members = group.size](int member) {
            return tokens.slice(even_part(tokens.size(), members, member));
          },
          tokens};
}

bool shares_kv_heads(const Workload& workload, int members) {
  for (int member = 1; member < members; ++member) {
    if (head_share(workload.heads, members, member).begin % workload.group_size() != 0) return true;
  }
  return false;
}

}  // namespace

HeadAxis::HeadAxis(ProgramBuilder& builder, const RankGroup& group, const TokenSet& tokens)
    : HeadAxis(builder, team_of_slices(group, tokens)) {}

HeadAxis::HeadAxis(ProgramBuilder& builder, Team team)
    : builder_(builder),
      team_(std::move(team)),
      home_(builder.with_all_heads(team_.share_of(team_.group.member_of(builder.rank())))) {}

Block HeadAxis::to_heads(const Block& block) {
  if (team_.group.size == 1) return block;
  const HeadAxisPieces pieces{team_, builder_.workload().heads};
  const HeadRange mine =
      head_share(pieces.heads, team_.group.size, team_.group.member_of(builder_.rank()));
  Block by_heads = builder_.allocate_like(block, {team_.gathered, mine});
  builder_.all_to_all(
      team_.group, block, by_heads, [pieces](int from, int to) { return pieces.between(from, to); },
      Combine::kCopy);
  return by_heads;
}

Block HeadAxis::to_tokens(const Block& block, Combine combine) {
  if (team_.group.size == 1) return block;
  const HeadAxisPieces pieces{team_, builder_.workload().heads};
  Block by_tokens = builder_.allocate_like(block, home_);
  if (combine == Combine::kAdd) builder_.clear(by_tokens);
  builder_.all_to_all(
      team_.group, block, by_tokens,
      [pieces](int from, int to) { return pieces.between(to, from); }, combine);
  return by_tokens;
}

void HeadAxis::output_gradients(const Block& gradients) {
  using enum Tensor;
  const DataType input_type = builder_.workload().type;
  if (!shares_kv_heads(builder_.workload(), team_.group.size)) {
    builder_.output(to_tokens(builder_.converted(gradients, input_type), Combine::kCopy));
    return;
  }
  // Members that share a kv head each hold only a part of its gradient.
  const Block dq = builder_.converted(gradients.only({kDQ}), input_type);
  const Block dkv = builder_.converted(gradients.only({kDK, kDV}), builder_.partial_type());
  builder_.output(to_tokens(dq + dkv, Combine::kAdd));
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
  return {.all_to_alls = each_side * (members - 1) * (load.heads + load.kv_heads),
          .per_column = (workload.training ? 5.0 : 2.0) * members * load.heads,
          .per_row = (workload.training ? 6.0 : 2.0) * members * load.kv_heads};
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
