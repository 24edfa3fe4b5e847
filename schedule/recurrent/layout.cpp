#include "attn2d/schedule/recurrent/layout.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "attn2d/schedule/program/shards.hpp"
#include "attn2d/support/arithmetic.hpp"
#include "attn2d/support/errors.hpp"

namespace attn2d::recurrent {
namespace {

std::int64_t count_ranges(const Progression& part) {
  return part.stride == 1 ? 1 : divide_up(part.size, part.width);
}

template <typename Visit>
void for_each_range(const TokenSet& tokens, Visit visit) {
  for (const Progression& part : tokens.progressions()) {
    const std::int64_t width = part.stride == 1 ? part.size : part.width;
    for (std::int64_t row = 0; row < part.size; row += width) {
      visit(Interval{part.at(row), part.at(row) + std::min(width, part.size - row)});
    }
  }
}

std::size_t document_index(const Layout& layout, std::int64_t position) {
  return std::ranges::upper_bound(layout.document_ends, position) - layout.document_ends.begin();
}

/// visit(a document's index, those of `tokens` that are in it).
template <typename Visit>
void for_each_portion(const Layout& layout, const TokenSet& tokens, Visit visit) {
  for (std::int64_t row = 0; row < tokens.size();) {
    const std::size_t document = document_index(layout, tokens.at(row));
    const std::int64_t end = tokens.count_below(layout.document_ends[document]);
    visit(document, tokens.slice({row, end}));
    row = end;
  }
}

}  // namespace

Interval Layout::document_of(std::int64_t position) const {
  const std::size_t index = document_index(*this, position);
  return {index == 0 ? 0 : document_ends[index - 1], document_ends.at(index)};
}

std::vector<Run> Layout::runs_of(const TokenSet& tokens) const {
  std::vector<Run> runs;
  for_each_range(tokens, [&](Interval range) {
    while (range.begin < range.end) {
      const Interval document = document_of(range.begin);
      const std::int64_t end = std::min(range.end, document.end);
      if (range.begin > document.begin && !runs.empty() &&
          runs.back().positions.end == range.begin) {
        runs.back().positions.end = end;
      } else {
        runs.push_back({{range.begin, end}, document});
      }
      range.begin = end;
    }
  });
  return runs;
}

Layout layout_of(const Schedule& attention) {
  const Workload& workload = attention.workload;
  if (workload.has_cache()) throw Infeasible("a recurrent layer cannot be split after a KV cache");
  const auto ends = workload.mask.document_ends();
  Layout layout{{ends.begin(), ends.end()}, {}, workload.batch, workload.type};
  if (ends.empty()) layout.document_ends = {workload.seq};
  for (int rank = 0; rank < workload.ranks; ++rank) {
    const auto tokens = shard_of(attention, rank);
    if (!tokens) {
      throw Infeasible(fmt::format(
          "{} does not give each rank a shard of the tokens, which a recurrent layer needs",
          attention.spec));
    }
    layout.shards.push_back(*tokens);
  }
  return layout;
}

std::vector<TokenSet> regrouped(const Layout& layout, std::int64_t bytes_a_cut,
                                std::int64_t bytes_a_token) {
  std::vector<std::int64_t> cuts(layout.document_ends.size(), -1);
  for (const TokenSet& shard : layout.shards) {
    for_each_portion(layout, shard, [&](std::size_t document, const TokenSet& portion) {
      for (const Progression& part : portion.progressions()) cuts[document] += count_ranges(part);
    });
  }
  TokenSet pool;
  std::int64_t pooled_cuts = 0;
  for (std::size_t index = 0; index < cuts.size(); ++index) {
    const Interval document = layout.document_of(layout.document_ends[index] - 1);
    if (cuts[index] * bytes_a_cut <= (document.end - document.begin) * bytes_a_token) continue;
    pool.extend(document);
    pooled_cuts += cuts[index];
  }
  if (pooled_cuts <= 2 * layout.ranks()) return layout.shards;

  std::vector<TokenSet> shards;
  std::int64_t dealt = 0;
  for (const TokenSet& shard : layout.shards) {
    std::vector<TokenSet> parts;
    const std::int64_t first = dealt;
    for_each_portion(layout, shard, [&](std::size_t, const TokenSet& portion) {
      if (pool.contains(portion.at(0))) {
        dealt += portion.size();
      } else {
        parts.push_back(portion);
      }
    });
    parts.push_back(pool.slice({first, dealt}));
    shards.push_back(TokenSet::union_of(parts));
  }
  return shards;
}

TokenSet common_tokens(const TokenSet& left, const TokenSet& right) {
  if (left.progressions().size() > right.progressions().size()) return common_tokens(right, left);
  TokenSet common;
  for (const Progression& part : left.progressions()) {
    const TokenSet near = right.within({part.first, part.at(part.size - 1) + 1});
    if (part.stride == 1) {
      common.extend(near);
    } else {
      for_each_range(near, [&](Interval range) { common.extend(left.within(range)); });
    }
  }
  return common;
}

}  // namespace attn2d::recurrent
