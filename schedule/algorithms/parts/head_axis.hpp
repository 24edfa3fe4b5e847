#pragma once

#include <vector>

#include "attn2d/schedule/builder.hpp"
#include "attn2d/schedule/registry.hpp"

namespace attn2d {

/// Ulysses' all-to-alls. Members start with all heads of a slice of the group's tokens, and work on
/// all of those tokens for a share of the heads. A kv head goes to every member that reads it.
class HeadAxis {
 public:
  HeadAxis(ProgramBuilder& builder, const RankGroup& group, const TokenSet& tokens);
  /// Members start with the team's shares, in place of even slices.
  HeadAxis(ProgramBuilder& builder, Team team);

  /// Wraps attention over the group's tokens, with `forward(q, kv)` and `backward(queries)` as in
  /// RingAttention, and so writes the whole program.
  template <typename Attention>
  void run(Attention& attention) {
    using enum Tensor;
    const Inputs home = builder_.own(home_);
    const Block qkv = to_heads(home.q + home.kv);
    const Block q = qkv.only({kQ});
    const Block result = attention.forward(q, qkv.only({kK, kV}));
    builder_.output(to_tokens(result.only({kO}), Combine::kCopy));
    builder_.output(result.only({kLse}));
    if (!builder_.begin_backward()) return;
    output_gradients(attention.backward(builder_.with_delta(q + result + to_heads(home.d_o))));
  }

 private:
  Block to_heads(const Block& block);
  Block to_tokens(const Block& block, Combine combine);
  void output_gradients(const Block& gradients);

  ProgramBuilder& builder_;
  Team team_;
  Shard home_;
};

OptionInfo ulysses_option();
/// Throws Infeasible unless groups of `members` fit the ranks and the heads.
void require_head_axis(const Workload& workload, int members);
/// The group sizes that divide the ranks and leave every member a head.
std::vector<int> head_axis_sizes(const Workload& workload);

/// The most heads that one member works on.
struct HeadLoad {
  int heads = 1;
  int kv_heads = 1;
};
HeadLoad head_load(const Workload& workload, int members);

/// What a rank sends in its all-to-alls and in a grid (a ring is a grid of one column)
/// behind them. The unit is one head of one tensor over N/P tokens.
struct AxisTraffic {
  double all_to_alls = 0;
  double per_column = 0;  ///< for each other rank in its row
  double per_row = 0;     ///< for each other rank in its column

  double total(GridShape grid) const {
    return all_to_alls + per_column * (grid.columns - 1) + per_row * (grid.rows - 1);
  }
};
AxisTraffic axis_traffic(const Workload& workload, int members);

/// The size with the least `traffic`, among those that split the heads evenly.
int cheapest_head_axis(const Workload& workload, const std::function<double(int)>& traffic);

}  // namespace attn2d
