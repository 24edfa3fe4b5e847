#include "attn2d/schedule/algorithms/packed/pack_layout.hpp"

#include <algorithm>
#include <cmath>
#include <map>
#include <numeric>

#include "attn2d/schedule/algorithms/parts/zigzag.hpp"

namespace attn2d::packed {
namespace {

bool borrows(const Assigned& assigned) {
  return std::ranges::any_of(assigned.borrowed, [](std::int64_t tokens) { return tokens > 0; });
}

/// Segments make kernels smaller, so only a job whose transfers weigh on its ranks gets several.
/// They need a causal mask, under which a segment's queries do without the later segments' keys.
int segment_count(const Assigned& assigned, const Workload& workload, const GroupCosts& costs,
                  int most_segments) {
  if (!workload.mask.is_causal() || costs.has_even_work(assigned.document)) return 1;
  constexpr double kShareWorthAll = 0.25;
  const double weight = assigned.load.transfer_flops / (kShareWorthAll * costs.even_share_flops());
  return std::max(1, static_cast<int>(std::lround(most_segments * std::min(1.0, weight))));
}

/// Late queries see more keys, so late segments are shorter: between equal traffic and equal work.
Interval segment_of(std::int64_t length, int segments, int index) {
  const auto begin_of = [&](int segment) {
    // Square roots are exact to the bit everywhere, and all ranks must cut alike.
    const double root = std::sqrt(static_cast<double>(segment) / segments);
    return std::llround(static_cast<double>(length) * root * std::sqrt(root));
  };
  return {begin_of(index), begin_of(index + 1)};
}

/// Cuts each segment of a cell among its members, in proportion to what each has still to host.
void deal_to_members(const Assigned& assigned, int cell, Job& job) {
  const int members = assigned.shape.members;
  std::vector<std::int64_t> due(members);
  for (int member = 0; member < members; ++member) {
    const int index = cell * members + member;
    due[member] = assigned.owned[index] + assigned.borrowed[index];
  }
  for (int segment = 0; segment < job.segments(); ++segment) {
    const TokenSet& tokens = job.cell_tokens[segment][cell];
    const std::int64_t all_due = std::accumulate(due.begin(), due.end(), std::int64_t{0});
    std::int64_t due_so_far = 0;
    Interval rows;
    for (std::int64_t& own_due : due) {
      due_so_far += own_due;
      rows = {rows.end, all_due > 0 ? tokens.size() * due_so_far / all_due : 0};
      job.hosted_tokens[segment].push_back(tokens.slice(rows));
      own_due -= rows.end - rows.begin;
    }
  }
}

Job make_job(const Assigned& assigned, const Mask& mask, int segments, bool contiguous) {
  const GridShape grid = assigned.shape.grid;
  const Interval document = assigned.document;
  const std::int64_t length = document.end - document.begin;
  Job job{assigned.first_rank, assigned.shape, borrows(assigned)};
  job.cell_tokens.resize(segments);
  job.hosted_tokens.resize(segments);
  job.wanted_keys.assign(grid.rows, {document.end, document.begin});
  for (int cell = 0; cell < grid.size(); ++cell) {
    for (int segment = 0; segment < segments; ++segment) {
      const Interval part =
          contiguous ? even_part(length, grid.size(), cell) : segment_of(length, segments, segment);
      const Interval positions{document.begin + part.begin, document.begin + part.end};
      const TokenSet tokens = contiguous
                                  ? TokenSet::range(positions)
                                  : zigzag_part(positions, document.begin, grid.size(), cell);
      job.cell_tokens[segment].push_back(tokens);
      if (tokens.empty()) continue;
      Interval& wanted = job.wanted_keys[cell / grid.columns];
      wanted = {std::min(wanted.begin, mask.keys_of(tokens.span().begin).begin),
                std::max(wanted.end, mask.keys_of(tokens.span().end - 1).end)};
    }
    deal_to_members(assigned, cell, job);
  }
  return job;
}

/// Finds owners for the tokens that their hosts have no room for: in the same node where it can.
class Lending {
 public:
  Lending(const Workload& workload, const std::vector<Assigned>& all)
      : node_(workload.ranks_per_node), room_(workload.ranks) {
    for (int rank = 0; rank < workload.ranks; ++rank) room_[rank] = token_quota(workload, rank);
    for (const Assigned& assigned : all) {
      for (int index = 0; index < assigned.shape.size(); ++index) {
        room_[assigned.first_rank + index] -= assigned.owned[index];
      }
    }
  }

  void add(const Assigned& assigned, const Job& job) {
    const int ranks = static_cast<int>(room_.size());
    for (int index = 0; index < assigned.shape.size(); ++index) {
      const int host = assigned.first_rank + index;
      TokenSet hosted;
      for (const auto& segment : job.hosted_tokens) hosted.extend(segment[index]);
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

}  // namespace

PackLayout lay_out_pack(const Workload& workload, double link_flops_per_byte, int most_segments) {
  const GroupCosts costs(workload, link_flops_per_byte);
  std::vector<Assigned> all = assign_documents(workload, costs);
  std::ranges::stable_sort(all, {},
                           [](const Assigned& assigned) { return assigned.load.transfer_flops; });

  PackLayout layout;
  layout.ranks.resize(workload.ranks);
  Lending lending(workload, all);
  for (const Assigned& assigned : all) {
    if (assigned.shape.size() == 1 && !borrows(assigned)) {
      layout.ranks[assigned.first_rank].whole.push_back(assigned.document);
      continue;
    }
    for (int index = 0; index < assigned.shape.size(); ++index) {
      layout.ranks[assigned.first_rank + index].jobs.push_back(
          static_cast<int>(layout.jobs.size()));
    }
    const Job& job = layout.jobs.emplace_back(
        make_job(assigned, workload.mask, segment_count(assigned, workload, costs, most_segments),
                 costs.has_even_work(assigned.document)));
    if (job.has_loans) lending.add(assigned, job);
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
