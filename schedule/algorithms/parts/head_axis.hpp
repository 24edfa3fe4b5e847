#pragma once

#include <functional>
#include <optional>
#include <type_traits>
#include <vector>

#include "attn2d/schedule/builder.hpp"
#include "attn2d/schedule/registry.hpp"

namespace attn2d {

/// The most heads that one member works on.
struct HeadLoad {
  int heads = 1;
  int kv_heads = 1;
};
HeadLoad head_load(const Workload& workload, int members);

/// The option `pipe`; 1 where it is unset.
int pipe_chunks(const Options& options);

/// Ulysses' all-to-alls. Members start with all heads of a slice of the group's tokens, and work on
/// all of those tokens for a share of the heads. A kv head goes to every member that reads it.
class HeadAxis {
 public:
  HeadAxis(ProgramBuilder& builder, const RankGroup& group, const TokenSet& tokens);
  /// Members start with the team's shares, in place of even slices. `keys` is for where they hold
  /// other keys than queries.
  HeadAxis(ProgramBuilder& builder, Team team, std::optional<Team> keys = std::nullopt);

  /// Wraps attention over the group's tokens, with `forward(q, kv)` and `backward(queries)` as in
  /// RingAttention, and so writes the whole program.
  template <typename Attention>
  void run(Attention& attention) {
    run_in_chunks({}, [&](HeadLoad) { return std::ref(attention); });
  }

  /// The same for each chunk of a member's heads that the option `pipe` asks for (UPipe), with an
  /// attention from `make(load)`. One chunk's all-to-alls run during its neighbours' kernels.
  template <typename Make>
  void run_in_chunks(const Options& options, Make make) {
    using Made = std::invoke_result_t<Make, HeadLoad>;
    using Attention = std::unwrap_reference_t<Made>&;
    chunks_ = pipe_chunks(options);
    std::vector<Made> attentions;
    attentions.reserve(chunks_);
    for (int chunk = 0; chunk < chunks_; ++chunk) attentions.push_back(make(load_of_chunk(chunk)));
    write_program(
        [&](int chunk, const Block& q, const Block& kv) {
          return static_cast<Attention>(attentions[chunk]).forward(q, kv);
        },
        [&](int chunk, const Block& queries) {
          return static_cast<Attention>(attentions[chunk]).backward(queries);
        });
  }

 private:
  using Forward = std::function<Block(int chunk, const Block& q, const Block& kv)>;
  using Backward = std::function<Block(int chunk, const Block& queries)>;

  void write_program(const Forward& forward, const Backward& backward);
  /// Returns each chunk's {Q, O, LSE}.
  std::vector<Block> write_forward(const Inputs& home, const Forward& forward);
  void write_backward(const Inputs& home, const std::vector<Block>& saved,
                      const Backward& backward);

  HeadLoad load_of_chunk(int chunk) const;
  Shard home_of(const Team& team) const;
  Steps transfers() const;
  Block to_heads(const Team& team, const Block& block, int chunk);
  /// `by_tokens` is allocated for the first chunk.
  void to_tokens(const Block& block, int chunk, Combine combine, Block& by_tokens);

  ProgramBuilder& builder_;
  Team team_;
  std::optional<Team> key_team_;
  int chunks_ = 1;
};

OptionInfo pipe_option();
/// Throws Infeasible unless each of `members` has a head for each chunk of the option `pipe`.
void resolve_pipe(const Workload& workload, const Options& options, int members);
/// `setting` with the numbers of chunks that are worth a search.
std::vector<Options> pipe_refinements(const Workload& workload, const Options& setting,
                                      int members);

OptionInfo ulysses_option();
/// Throws Infeasible unless groups of `members` fit the ranks and the heads.
void require_head_axis(const Workload& workload, int members);
/// The group sizes that divide the ranks and leave every member a head.
std::vector<int> head_axis_sizes(const Workload& workload);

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
