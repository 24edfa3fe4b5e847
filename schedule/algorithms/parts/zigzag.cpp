#include "attn2d/schedule/algorithms/parts/zigzag.hpp"

#include <algorithm>
#include <map>
#include <mutex>

#include "attn2d/schedule/algorithms/parts/layouts.hpp"

namespace attn2d {
namespace {

/// Where a chunk starts in a document. Each chunk is as long as the document has positions of one
/// residue, the two chunks of share i having i and shares + i. Odd tokens thus go round the shares
/// from document to document, and no share gets two more than another.
std::int64_t document_chunk_begin(Interval document, int shares, int chunk) {
  const int period = 2 * shares;
  const auto with_residue_below = [&](int residue) {
    const auto up_to = [&](std::int64_t end) {
      return end / period * residue + std::min<std::int64_t>(end % period, residue);
    };
    return up_to(document.end) - up_to(document.begin);
  };
  if (chunk <= shares) return document.begin + with_residue_below(chunk);
  return document.end + with_residue_below(shares) - with_residue_below(3 * shares - chunk);
}

/// The chunks of these shares, as runs of neighbours.
std::vector<Interval> chunk_runs(std::span<const int> indices, int shares) {
  std::vector<Interval> runs;
  const auto add = [&runs](int chunk) {
    if (runs.empty() || runs.back().end != chunk) runs.push_back({chunk, chunk});
    ++runs.back().end;
  };
  for (const int index : indices) add(index);
  std::for_each(indices.rbegin(), indices.rend(), [&](int index) { add(2 * shares - 1 - index); });
  return runs;
}

}  // namespace

struct Zigzag::Cut {
  std::int64_t seq = 0;
  int shares = 1;
  std::vector<std::int64_t> document_ends;  ///< empty where the sequence is cut as one

  /// Sets of many runs are costly, and many ranks want the same, so each is made once.
  struct Made {
    std::mutex mutex;
    std::map<std::vector<int>, TokenSet> by_indices;
  };
  std::unique_ptr<Made> made = std::make_unique<Made>();
};

Zigzag::Zigzag(const ProgramBuilder& builder, const Options& options, int shares)
    : cut_(builder.common<Cut>([&] {
        const Workload& workload = builder.workload();
        const auto ends = workload.mask.document_ends();
        if (ends.size() < 2 || options.is("balance", "sequence")) return Cut{workload.seq, shares};
        return Cut{workload.seq, shares, std::vector(ends.begin(), ends.end())};
      })) {}

TokenSet Zigzag::share(int index) const {
  if (cut_->document_ends.empty()) return zigzag_share(cut_->seq, cut_->shares, index);
  return shares({&index, 1});
}

TokenSet Zigzag::shares(std::span<const int> indices) const {
  if (cut_->document_ends.empty()) {
    const auto chunk = [&](std::int64_t i) { return even_part(cut_->seq, 2 * cut_->shares, i); };
    TokenSet tokens;
    for (const Interval run : chunk_runs(indices, cut_->shares)) {
      tokens.extend(TokenSet::range({chunk(run.begin).begin, chunk(run.end - 1).end}));
    }
    return tokens;
  }
  const std::lock_guard lock(cut_->made->mutex);
  const auto [entry, is_new] = cut_->made->by_indices.try_emplace({indices.begin(), indices.end()});
  TokenSet& tokens = entry->second;
  if (!is_new) return tokens;
  const std::vector<Interval> runs = chunk_runs(indices, cut_->shares);
  Interval document;
  for (const std::int64_t end : cut_->document_ends) {
    document = {document.end, end};
    const auto begin_of = [&](std::int64_t chunk) {
      return document_chunk_begin(document, cut_->shares, static_cast<int>(chunk));
    };
    for (const Interval run : runs) {
      tokens.extend(TokenSet::range({begin_of(run.begin), begin_of(run.end)}));
    }
  }
  return tokens;
}

Team Zigzag::team(const RankGroup& group) const {
  return {group, [*this](int member) { return share(member); }, TokenSet::range({0, cut_->seq})};
}

OptionInfo balance_option() {
  return {.name = "balance",
          .choices = {"document", "sequence"},
          .help = "whether zigzag shards cut each packed document apart, or the sequence as one"};
}

}  // namespace attn2d
