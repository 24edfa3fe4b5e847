#include "attn2d/schedule/algorithms/packed/pack_layout.hpp"

#include <algorithm>
#include <cmath>
#include <map>
#include <numeric>

namespace attn2d::packed {
namespace {

bool borrows(const Assigned& assigned) {
  return std::ranges::any_of(assigned.borrowed, [](std::int64_t tokens) { return tokens > 0; });
}

/// Forward, the first keys are waited for, and backward their gradients go last. So they are few.
Interval segment_of(const Assigned& assigned, int segment) {
  const auto begin_of = [&](int index) {
    double share = static_cast<double>(index) / assigned.group.segments;
    // Square roots are exact to the bit everywhere, and all ranks must cut alike.
    if (assigned.group.keys_cost_more) share *= std::sqrt(share);
    const auto length = static_cast<double>(assigned.document.end - assigned.document.begin);
    return assigned.document.begin + std::llround(length * share);
  };
  return {begin_of(segment), begin_of(segment + 1)};
}

/// Takes `total` from what is due, in proportion.
std::vector<std::int64_t> taken_from(std::vector<std::int64_t>& due, std::int64_t total) {
  const std::int64_t all_due = std::max<std::int64_t>(std::reduce(due.begin(), due.end()), 1);
  std::vector<std::int64_t> taken(due.size());
  std::int64_t due_so_far = 0;
  for (std::size_t index = 0; index < due.size(); ++index) {
    const std::int64_t before = total * due_so_far / all_due;
    due_so_far += due[index];
    taken[index] = total * due_so_far / all_due - before;
    due[index] -= taken[index];
  }
  return taken;
}

/// Each segment is cut in zigzag among the cells, by how many tokens their ranks must host.
JobTokens cut_tokens(const Assigned& assigned, bool contiguous) {
  const GroupShape shape = assigned.group.shape;
  std::vector<std::int64_t> due;  // by cell, then by member
  for (int cell = 0; cell < shape.grid.size(); ++cell) {
    for (int member = 0; member < shape.members; ++member) {
      const int index = shape.index_of(cell, member);
      due.push_back(assigned.owned[index] + assigned.borrowed[index]);
    }
  }
  JobTokens job;
  for (int segment = 0; segment < assigned.group.segments; ++segment) {
    Interval rest = segment_of(assigned, segment);
    const std::vector<std::int64_t> counts = taken_from(due, rest.end - rest.begin);
    std::vector<TokenSet>& cells = job.by_cell.emplace_back();
    std::vector<TokenSet>& hosts = job.by_host.emplace_back(shape.size());
    for (int cell = 0; cell < shape.grid.size(); ++cell) {
      const auto own =
          std::span(counts).subspan(std::size_t{1} * cell * shape.members, shape.members);
      const std::int64_t count = std::reduce(own.begin(), own.end());
      const std::int64_t early = contiguous ? count : count / 2;
      const Interval inner{rest.begin + early, rest.end - (count - early)};
      cells.push_back(TokenSet::range({rest.begin, inner.begin})
                          .followed_by(TokenSet::range({inner.end, rest.end})));
      rest = inner;
      Interval rows;
      for (int member = 0; member < shape.members; ++member) {
        rows = {rows.end, rows.end + own[member]};
        hosts[shape.index_of(cell, member)] = cells.back().slice(rows);
      }
    }
  }
  return job;
}

std::vector<TokenSet> joined_segments(const std::vector<std::vector<TokenSet>>& by_segment) {
  std::vector<TokenSet> joined(by_segment.front().size());
  for (const std::vector<TokenSet>& segment : by_segment) {
    for (std::size_t index = 0; index < joined.size(); ++index)
      joined[index].extend(segment[index]);
  }
  return joined;
}

Job make_job(const Assigned& assigned, const Mask& mask, JobTokens cut) {
  const GridShape grid = assigned.group.shape.grid;
  Job job{assigned.first_rank, assigned.group.shape, borrows(assigned)};
  job.queries = {{joined_segments(cut.by_cell)}, {joined_segments(cut.by_host)}};
  job.wanted_keys.assign(grid.rows, {assigned.document.end, assigned.document.begin});
  for (int cell = 0; cell < grid.size(); ++cell) {
    const TokenSet& tokens = job.queries.by_cell.front()[cell];
    if (tokens.empty()) continue;
    Interval& wanted = job.wanted_keys[cell / grid.columns];
    wanted = {std::min(wanted.begin, mask.keys_of(tokens.span().begin).begin),
              std::max(wanted.end, mask.keys_of(tokens.span().end - 1).end)};
  }
  job.keys = std::move(cut);
  if (!assigned.group.keys_cost_more) std::swap(job.queries, job.keys);
  return job;
}

/// Finds owners for the tokens that their hosts have no room for: in the same node where it can.
class Lending {
 public:
  Lending(const Workload& workload, const std::vector<Assigned>& all)
      : node_(workload.ranks_per_node), room_(workload.ranks) {
    for (int rank = 0; rank < workload.ranks; ++rank) room_[rank] = token_quota(workload, rank);
    for (const Assigned& assigned : all) {
      for (int index = 0; index < assigned.group.shape.size(); ++index) {
        room_[assigned.first_rank + index] -= assigned.owned[index];
      }
    }
  }

  void add(const Assigned& assigned, const Job& job) {
    const int ranks = static_cast<int>(room_.size());
    for (int index = 0; index < assigned.group.shape.size(); ++index) {
      const int host = assigned.first_rank + index;
      const TokenSet& hosted = job.all_hosted()[index];
      Interval rows{0, assigned.owned[index]};
      parts_[{host, host}].push_back(hosted.slice(rows));
      for (int turn = 0; turn < ranks && rows.end < hosted.size(); ++turn) {
        const int lender = (host - host % node_ + turn) % ranks;
        if (room_[lender] == 0) continue;
        rows = {rows.end, std::min(hosted.size(), rows.end + room_[lender])};
        room_[lender] -= rows.end - rows.begin;
        parts_[{lender, host}].push_back(hosted.slice(rows));
      }
    }
  }

  std::vector<Loan> loans() const {
    std::vector<Loan> all;
    for (const auto& [ends, parts] : parts_) {
      TokenSet tokens = TokenSet::union_of(parts);
      if (!tokens.empty()) all.push_back({ends.first, ends.second, std::move(tokens)});
    }
    return all;
  }

 private:
  int node_;
  std::vector<std::int64_t> room_;
  std::map<std::pair<int, int>, std::vector<TokenSet>> parts_;  ///< by lender and host
};

/// The layer whose costs decide, with this workload's documents.
Workload costed_layer(const Workload& workload) {
  if (!workload.leading_layer) return workload;
  const auto ends = workload.mask.document_ends();
  std::vector<std::int64_t> lengths(ends.size());
  std::adjacent_difference(ends.begin(), ends.end(), lengths.begin());
  Workload layer = *workload.leading_layer;
  layer.seq = workload.seq;
  layer.mask = layer.mask.with_documents(lengths);
  return layer;
}

}  // namespace

PackLayout lay_out_pack(const Workload& workload, const PackSettings& settings) {
  Workload costed = costed_layer(workload);
  costed.ranks_per_node = settings.ranks_per_node;
  const GroupCosts costs(costed, settings);
  std::vector<Assigned> all = assign_documents(costed, costs);
  std::ranges::stable_sort(
      all, {}, [](const Assigned& assigned) { return assigned.group.load.transfer_flops; });

  PackLayout layout{settings.ranks_per_node};
  layout.ranks.resize(workload.ranks);
  Lending lending(costed, all);
  for (const Assigned& assigned : all) {
    if (assigned.group.shape.size() == 1 && !borrows(assigned)) {
      layout.ranks[assigned.first_rank].whole.push_back(assigned.document);
      continue;
    }
    for (int index = 0; index < assigned.group.shape.size(); ++index) {
      layout.ranks[assigned.first_rank + index].jobs.push_back(
          static_cast<int>(layout.jobs.size()));
    }
    JobTokens cut = cut_tokens(assigned, costs.stays_contiguous(assigned.document));
    const Job& job = layout.jobs.emplace_back(make_job(assigned, workload.mask, std::move(cut)));
    if (!job.has_loans) continue;
    lending.add(assigned, job);
    constexpr double kLightShare = 0.2;
    layout.pays_back_early &=
        assigned.group.load.compute_flops < kLightShare * costs.even_share_flops();
  }
  layout.loans = lending.loans();
  for (int index = 0; index < std::ssize(layout.loans); ++index) {
    const Loan& loan = layout.loans[index];
    layout.ranks[loan.lender].loans.push_back(index);
    if (loan.host != loan.lender) layout.ranks[loan.host].loans.push_back(index);
  }
  return layout;
}

}  // namespace attn2d::packed
