#include "attn2d/schedule/algorithms/parts/zigzag.hpp"

#include <algorithm>
#include <map>
#include <mutex>
#include <utility>

#include "attn2d/schedule/algorithms/parts/layouts.hpp"

namespace attn2d {
namespace {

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

/// A document's chunks. Each is as long as the document has positions of one residue modulo
/// 2 x shares, the two chunks of share i having i and shares + i. Odd tokens thus go round the
/// shares from document to document, and no share gets two more than another.
class DocumentChunks {
 public:
  DocumentChunks(Interval positions, int shares)
      : positions_(positions),
        shares_(shares),
        periods_(positions.end / (2 * shares) - positions.begin / (2 * shares)),
        residues_{positions.begin % (2 * shares), positions.end % (2 * shares)} {}

  std::int64_t begin_of(std::int64_t chunk) const {
    if (chunk <= shares_) return positions_.begin + with_residue_below(chunk);
    return positions_.end + with_residue_below(shares_) - with_residue_below(3 * shares_ - chunk);
  }

 private:
  std::int64_t with_residue_below(std::int64_t residue) const {
    return periods_ * residue + std::min(residues_.end, residue) -
           std::min(residues_.begin, residue);
  }

  Interval positions_;
  int shares_;
  std::int64_t periods_;
  Interval residues_;  ///< of its two ends
};

struct Zigzag::Cut {
  std::int64_t seq = 0;
  int shares = 1;
  std::vector<DocumentChunks> documents;  ///< empty where the sequence is cut as one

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
        Cut cut{workload.seq, shares};
        if (ends.size() < 2 || options.is("balance", "sequence")) return cut;
        for (std::int64_t begin = 0; const std::int64_t end : ends) {
          cut.documents.emplace_back(Interval{std::exchange(begin, end), end}, shares);
        }
        return cut;
      })) {}

TokenSet Zigzag::share(int index) const {
  if (cut_->documents.empty()) return zigzag_share(cut_->seq, cut_->shares, index);
  return shares({&index, 1});
}

TokenSet Zigzag::shares(std::span<const int> indices) const {
  if (cut_->documents.empty()) {
    const auto chunk = [&](std::int64_t i) { return even_part(cut_->seq, 2 * cut_->shares, i); };
    TokenSet tokens;
    for (const Interval run : chunk_runs(indices, cut_->shares)) {
      tokens.extend(Interval{chunk(run.begin).begin, chunk(run.end - 1).end});
    }
    return tokens;
  }
  const std::lock_guard lock(cut_->made->mutex);
  const auto [entry, is_new] = cut_->made->by_indices.try_emplace({indices.begin(), indices.end()});
  TokenSet& tokens = entry->second;
  if (!is_new) return tokens;
  const std::vector<Interval> runs = chunk_runs(indices, cut_->shares);
  for (const DocumentChunks& document : cut_->documents) {
    for (const Interval run : runs) {
      tokens.extend(Interval{document.begin_of(run.begin), document.begin_of(run.end)});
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
