// USP (Fang and Zhao): Ulysses groups, joined by a zigzag ring. With `inner` it is LoongTrain's
// 2D attention (Gu et al.).

#include "attn2d/schedule/algorithms/built_in.hpp"
#include "attn2d/schedule/algorithms/parts/head_axis.hpp"
#include "attn2d/schedule/algorithms/parts/ring_attention.hpp"
#include "attn2d/schedule/algorithms/parts/zigzag.hpp"

namespace attn2d {
namespace {

/// Rank r owns zigzag share r, as in Megatron-LM, and a member of the ring has its head group's.
std::pair<Team, Team> teams_on_zigzag_shards(const ProgramBuilder& b, const Options& options,
                                             const RankGroup& heads, const RankGroup& ring) {
  const Zigzag zigzag(b, options, b.workload().ranks);
  const auto of_head_group = [zigzag, heads, ring, rank = b.rank()](int member) {
    std::vector<int> shares(heads.size);
    for (int i = 0; i < heads.size; ++i) shares[i] = heads.rank(i) + ring.rank(member) - rank;
    return zigzag.shares(shares);
  };
  const auto of_rank = [zigzag, heads](int member) { return zigzag.share(heads.rank(member)); };
  return {{heads, of_rank, of_head_group(ring.member_of(b.rank()))},
          {ring, of_head_group, TokenSet::range({0, b.workload().seq})}};
}

void build_usp(ProgramBuilder& b, const Options& options) {
  const int members = options.count("ulysses");
  const int ring_size = b.workload().ranks / members;
  const auto neighbours = [&](int size) { return RankGroup{b.rank() / size * size, 1, size}; };
  const auto strided = [&](int stride, int size) {
    return RankGroup{b.rank() % stride, stride, size};
  };
  const bool ulysses_first = options.is("place", "ulysses-first");
  const RankGroup head_group = ulysses_first ? neighbours(members) : strided(ring_size, members);
  const RankGroup ring_group = ulysses_first ? strided(members, ring_size) : neighbours(ring_size);

  const auto run = [&](HeadAxis axis, const Team& ring) {
    RingAttention attention(b, ring, options.is("trailing-hop", "yes"), options.count("inner"));
    axis.run_in_chunks(options, [&](HeadLoad) { return attention; });
  };
  if (options.is("layout", "zigzag")) {
    const auto [heads, ring] = teams_on_zigzag_shards(b, options, head_group, ring_group);
    run(HeadAxis(b, heads), ring);
  } else {
    const Team ring = Zigzag(b, options, ring_size).team(ring_group);
    run(HeadAxis(b, head_group, ring.share_of(ring_group.member_of(b.rank()))), ring);
  }
}

void resolve_usp(const Workload& workload, Options& options) {
  const auto traffic = [&](int members) {
    return axis_traffic(workload, members).total({workload.ranks / members, 1});
  };
  options.set_default("ulysses", std::to_string(cheapest_head_axis(workload, traffic)));
  require_head_axis(workload, options.count("ulysses"));
  resolve_pipe(workload, options, options.count("ulysses"));
  resolve_inner_ring(options, workload.ranks / options.count("ulysses"));
}

std::vector<Options> usp_candidates(const Workload& workload) {
  std::vector<Options> candidates;
  for (const int members : head_axis_sizes(workload)) {
    const int ring_size = workload.ranks / members;
    const auto add = [&](const char* place, int ring_members_per_node) {
      for (const int inner : inner_ring_sizes(ring_size, ring_members_per_node)) {
        candidates.push_back({{"ulysses", std::to_string(members)},
                              {"place", place},
                              {"inner", std::to_string(inner)}});
      }
    };
    add("ulysses-first", workload.ranks_per_node / members);
    if (members > 1 && ring_size > 1) add("ring-first", workload.ranks_per_node);
  }
  return candidates;
}

}  // namespace

Algorithm usp() {
  return {.name = "usp",
          .summary = "Ulysses groups joined by a zigzag ring, or by LoongTrain's double ring",
          .options = {ulysses_option(),
                      {.name = "place",
                       .choices = {"ulysses-first", "ring-first"},
                       .help = "which group holds neighbouring ranks",
                       .always_printed = true},
                      {.name = "layout",
                       .choices = {"slices", "zigzag"},
                       .help = "a rank's tokens: a slice of its group's, or Megatron-LM's shard"},
                      inner_ring_option(),
                      trailing_hop_option(),
                      balance_option(),
                      pipe_option()},
          .resolve = resolve_usp,
          .build = build_usp,
          .candidates = usp_candidates,
          .refinements = [](const Workload& workload, const Options& setting) {
            return pipe_refinements(workload, setting, setting.count("ulysses"));
          }};
}

}  // namespace attn2d
