#include "attn2d/schedule/lower/calls.hpp"

#include <algorithm>
#include <map>
#include <numeric>
#include <utility>

#include "attn2d/schedule/lower/staircase.hpp"

namespace attn2d {
namespace {

/// A staircase of up to this many steps is cut exactly, however small they are.
constexpr int kFewSteps = 16;
/// A masked call is worth as much as this many small plain ones.
constexpr int kCallsPerMaskedCall = 2;

struct Cut {
  CallKind kind = CallKind::kFull;
  int window = 0;
  Box box;
};
using Cuts = std::vector<Cut>;

int row_count(RowRange rows) { return rows.end - rows.begin; }

bool fits_tile(const Box& box, const StockKernels& kernels) {
  return std::int64_t{row_count(box.queries)} * row_count(box.keys) <=
         std::int64_t{kernels.tile} * kernels.tile;
}

/// Cuts a staircase into rectangles and triangles, or gives up.
class ExactCutter {
 public:
  ExactCutter(bool windows, int most_cuts) : windows_(windows), most_cuts_(most_cuts) {}

  const Cuts& cuts() const { return cuts_; }

  bool cut(const Staircase& stairs) {
    const int end = stairs.box().queries.end;
    for (int row = stairs.box().queries.begin; row < end;) {
      const RowRange seen = stairs.seen_by(row);
      if (row_count(seen) == 0) {
        row = stairs.first_row_past(&RowRange::end, seen.end, row);
        continue;
      }
      const bool rises = row + 1 < end && stairs.seen_by(row + 1).end == seen.end + 1;
      row = rises ? cut_diagonal(stairs, row) : cut_level(stairs, row);
      if (row == kGaveUp || std::ssize(cuts_) > most_cuts_) return false;
    }
    return true;
  }

 private:
  static constexpr int kGaveUp = -1;

  /// Rows that each see one more key: a causal square, and what lies before it. Returns their end.
  int cut_diagonal(const Staircase& stairs, int row) {
    const int first_key = stairs.seen_by(row).end - 1;
    const int unwindowed_end = stairs.first_row_past(&RowRange::begin, first_key, row);
    int end = unwindowed_end;
    if (windows_ && stairs.seen_by(end - 1).begin == first_key) {
      end = stairs.end_of_diagonal(&RowRange::begin, end - 1, stairs.box().queries.end);
    }
    end = stairs.end_of_diagonal(&RowRange::end, row, end);
    if (!cut(stairs.within({{row, end}, {stairs.box().keys.begin, first_key}}))) return kGaveUp;
    cuts_.push_back({CallKind::kCausal,
                     end > unwindowed_end ? unwindowed_end - row : 0,
                     {{row, end}, {first_key, first_key + end - row}}});
    return end;
  }

  /// Rows whose keys end alike. Returns their end.
  int cut_level(const Staircase& stairs, int row) {
    RowRange keys = stairs.seen_by(row);
    const int level_end = std::min(stairs.first_row_past(&RowRange::end, keys.end, row),
                                   stairs.first_row_past(&RowRange::begin, keys.end - 1, row));
    int end = stairs.end_of_diagonal(&RowRange::begin, row, level_end);
    if (windows_ && end > row + 1) {
      const RowRange square{keys.begin, keys.begin + end - row};
      cuts_.push_back({CallKind::kAnticausal, 0, {{row, end}, square}});
      keys.begin = square.end;
    } else {
      end = std::min(level_end, stairs.first_row_past(&RowRange::begin, keys.begin, row));
    }
    if (row_count(keys) > 0) add_rectangle({{row, end}, keys});
    return end;
  }

  void add_rectangle(const Box& rectangle) {
    if (!cuts_.empty() && cuts_.back().kind == CallKind::kFull) {
      Box& above = cuts_.back().box;
      if (above.queries.end == rectangle.queries.begin &&
          above.keys.begin == rectangle.keys.begin && above.keys.end == rectangle.keys.end) {
        above.queries.end = rectangle.queries.end;
        return;
      }
    }
    cuts_.push_back({CallKind::kFull, 0, rectangle});
  }

  bool windows_;
  int most_cuts_;
  Cuts cuts_;
};

/// The least distance at which both sets repeat, or 1 where each is one residue of it already.
std::int64_t period_of_residues(const TokenSet& queries, const TokenSet& keys) {
  std::int64_t period = 1;
  for (const TokenSet* side : {&queries, &keys}) {
    for (const Progression& part : side->progressions()) {
      period = std::min(std::lcm<std::int64_t>(period, part.stride), kMaxTokens);
    }
  }
  const auto is_one_residue = [period](const TokenSet& side) {
    return std::ranges::all_of(side.progressions(), [&](const Progression& part) {
      return (part.size == 1 || (part.width == 1 && part.stride == period)) &&
             (part.first - side.at(0)) % period == 0;
    });
  };
  return period == kMaxTokens || (is_one_residue(queries) && is_one_residue(keys)) ? 1 : period;
}

/// The tokens by their remainder modulo `period`, which every stride divides.
std::map<std::int64_t, TokenSet> by_residue(const TokenSet& tokens, std::int64_t period) {
  std::map<std::int64_t, TokenSet> residues;
  for (const Progression& part : tokens.progressions()) {
    const std::int64_t end = part.at(part.size - 1) + 1;
    for (std::int64_t row = 0; row < part.count_below(part.first + period); ++row) {
      residues[part.at(row) % period].extend(TokenSet::cyclic(part.at(row), period, end));
    }
  }
  return residues;
}

/// The cutting of one block.
struct Cutting {
  const Mask& mask;
  const StockKernels& kernels;
  int fewest_cuts = 0;      ///< that an exact cut may always take
  Cuts cuts;                ///< of the current document
  std::vector<Call> calls;  ///< of the parts that were cut by residue
};

/// In a cyclic layout, queries and keys are spaced differently, so the mask's edge is no diagonal.
/// Between one residue of the queries and one of the keys it is. False where that does not help.
bool cut_by_residue(const Staircase& stairs, Cutting& cutting) {
  if (cutting.mask.window() > 0 && !cutting.kernels.windows) return false;
  const TokenSet queries = stairs.queries();
  const TokenSet keys = stairs.keys();
  const std::int64_t period = period_of_residues(queries, keys);
  if (period == 1) return false;
  const auto query_residues = by_residue(queries, period);
  const auto key_residues = by_residue(keys, period);
  // Plain kernels take a mask at their usual speed, so many calls smaller than a tile would lose.
  const std::int64_t calls = std::ssize(query_residues) * std::ssize(key_residues);
  const std::int64_t tile = cutting.kernels.tile;
  if (!cutting.kernels.variable_length && queries.size() * keys.size() < calls * tile * tile) {
    return false;
  }
  for (const auto& some_queries : query_residues) {
    for (const auto& some_keys : key_residues) {
      std::ranges::move(
          cut_into_calls(cutting.mask, some_queries.second, some_keys.second, cutting.kernels),
          std::back_inserter(cutting.calls));
    }
  }
  return true;
}

/// Where steps are too small to cut exactly or by residue, large rectangles take most pairs and
/// masked tiles take the edge.
void cut_document(const Staircase& stairs, Cutting& cutting) {
  if (stairs.empty()) return;
  const StockKernels& kernels = cutting.kernels;
  Cuts& cuts = cutting.cuts;
  const Box& box = stairs.box();
  if (stairs.is_full()) return cuts.push_back({CallKind::kFull, 0, box});
  const RowRange rows = box.queries;
  const bool small = fits_tile(box, kernels);
  const int worth_a_masked_call = small && !kernels.variable_length
                                      ? kCallsPerMaskedCall
                                      : kFewSteps + 2 * row_count(rows) / kernels.tile;
  ExactCutter exact(kernels.windows, std::max(worth_a_masked_call, cutting.fewest_cuts));
  if (exact.cut(stairs)) {
    cuts.insert(cuts.end(), exact.cuts().begin(), exact.cuts().end());
    return;
  }
  if (small) {
    // A pack has many short documents, which can share a masked call.
    if (cutting.mask.document_ends().size() > 1 || !cut_by_residue(stairs, cutting)) {
      cuts.push_back({CallKind::kMasked, 0, box});
    }
    return;
  }
  const RowRange seen_by_all{stairs.seen_by(rows.end - 1).begin, stairs.seen_by(rows.begin).end};
  if (4 * row_count(seen_by_all) >= row_count(box.keys)) {
    cut_document(stairs.within({rows, {box.keys.begin, seen_by_all.begin}}), cutting);
    cuts.push_back({CallKind::kFull, 0, {rows, seen_by_all}});
    cut_document(stairs.within({rows, {seen_by_all.end, box.keys.end}}), cutting);
    return;
  }
  if (cut_by_residue(stairs, cutting)) return;
  const int middle = rows.begin + row_count(rows) / 2;
  cut_document(stairs.within({{rows.begin, middle}, box.keys}), cutting);
  cut_document(stairs.within({{middle, rows.end}, box.keys}), cutting);
}

/// Lets neighbouring short documents share one masked call, where each would cost its own.
class ShortDocuments {
 public:
  explicit ShortDocuments(const StockKernels& kernels) : kernels_(kernels) {}

  void add(const Box& box, const Cuts& cuts) {
    const Box joined{{box_.queries.begin, box.queries.end}, {box_.keys.begin, box.keys.end}};
    if (!waiting_.empty() && !fits_tile(joined, kernels_)) flush();
    const bool shares_calls =
        kernels_.variable_length && std::none_of(cuts.begin(), cuts.end(), [](const Cut& cut) {
          return cut.kind == CallKind::kMasked;
        });
    const bool waits = !waiting_.empty() || (!shares_calls && fits_tile(box, kernels_));
    box_ = waiting_.empty() ? box : joined;
    Cuts& list = waits ? waiting_ : done_;
    for (const Cut& cut : cuts) list.push_back(cut);
  }

  Cuts finish() {
    flush();
    return std::move(done_);
  }

 private:
  void flush() {
    if (std::ssize(waiting_) > kCallsPerMaskedCall) waiting_ = {{CallKind::kMasked, 0, box_}};
    done_.insert(done_.end(), waiting_.begin(), waiting_.end());
    waiting_.clear();
  }

  StockKernels kernels_;
  Box box_;  ///< round those that wait
  Cuts waiting_, done_;
};

/// Those that see a key.
TokenSet seeing_queries(const Mask& mask, const TokenSet& queries, const TokenSet& keys) {
  const std::vector<RowRange> seen = visible_key_rows(mask, queries, keys);
  const auto sees = [](RowRange rows) { return row_count(rows) > 0; };
  TokenSet seeing;
  for (auto row = seen.begin(); (row = std::find_if(row, seen.end(), sees)) != seen.end();) {
    const auto end = std::find_if_not(row, seen.end(), sees);
    seeing.extend(queries.slice({row - seen.begin(), end - seen.begin()}));
    row = end;
  }
  return seeing;
}

/// A call that takes segments. Their rows are copied only where they stop being neighbours, so a
/// call on all of a block's tokens shares their set.
class OpenCall {
 public:
  OpenCall(Call call, const TokenSet& queries, const TokenSet& keys)
      : call_(std::move(call)), queries_(queries), keys_(keys) {}

  bool takes(const Cut& cut) const {
    return call_.kind == cut.kind && call_.window == cut.window &&
           uncopied_.queries.end <= cut.box.queries.begin &&
           uncopied_.keys.end <= cut.box.keys.begin;
  }

  void add(const Box& box) {
    call_.segments.push_back({row_count(box.queries), row_count(box.keys)});
    add_rows(box.queries, uncopied_.queries, queries_, call_.queries);
    add_rows(box.keys, uncopied_.keys, keys_, call_.keys);
  }

  Call finish() {
    queries_.copy_rows({uncopied_.queries.begin, uncopied_.queries.end}, call_.queries);
    keys_.copy_rows({uncopied_.keys.begin, uncopied_.keys.end}, call_.keys);
    return std::move(call_);
  }

 private:
  static void add_rows(RowRange rows, RowRange& uncopied, TokenCursor& from, TokenSet& to) {
    if (rows.begin != uncopied.end) {
      from.copy_rows({std::exchange(uncopied.begin, rows.begin), uncopied.end}, to);
    }
    uncopied.end = rows.end;
  }

  Call call_;
  TokenCursor queries_, keys_;
  Box uncopied_;
};

void gather_into_calls(const Cuts& cuts, const TokenSet& queries, const TokenSet& keys,
                       Cutting& cutting) {
  const bool packed = cutting.mask.document_ends().size() > 1;
  std::vector<OpenCall> open;
  for (const Cut& cut : cuts) {
    const auto& [kind, window, box] = cut;
    const Segment segment{row_count(box.queries), row_count(box.keys)};
    const bool dense = !packed && window == 0 && segment.queries > 1 && segment.keys > 1 &&
                       (kind == CallKind::kFull || kind == CallKind::kCausal);
    if (cutting.kernels.variable_length && !dense && kind != CallKind::kMasked) {
      auto call = open.begin();
      while (call != open.end() && !call->takes(cut)) ++call;
      if (call == open.end()) call = open.emplace(call, Call{kind, window}, queries, keys);
      call->add(box);
      continue;
    }
    Call& call =
        cutting.calls.emplace_back(Call{kind,
                                        window,
                                        queries.slice({box.queries.begin, box.queries.end}),
                                        keys.slice({box.keys.begin, box.keys.end}),
                                        {segment},
                                        dense});
    if (kind != CallKind::kMasked) continue;
    call.queries = seeing_queries(cutting.mask, call.queries, call.keys);
    call.segments.front().queries = static_cast<int>(call.queries.size());
  }
  for (OpenCall& call : open) cutting.calls.push_back(call.finish());
}

}  // namespace

std::vector<Call> cut_into_calls(const Mask& mask, const TokenSet& queries, const TokenSet& keys,
                                 const StockKernels& kernels) {
  TokenCursor query_cursor(queries);
  TokenCursor key_cursor(keys);
  DocumentCursor document_cursor(mask);
  const Staircase block(mask, query_cursor, key_cursor);
  ShortDocuments documents(kernels);
  // Under a plain causal mask, each run of tokens makes at most a triangle and a rectangle.
  const std::size_t runs = queries.progressions().size() + keys.progressions().size();
  const bool plain = mask.document_ends().size() <= 1 && mask.window() == 0;
  Cutting cutting{mask, kernels, plain ? 2 * static_cast<int>(runs) : 0, {}, {}};
  for (int row = 0; row < queries.size();) {
    const Interval positions = document_cursor.document_of(query_cursor.at(row));
    const auto next = static_cast<int>(query_cursor.count_below(positions.end));
    const auto first_key = static_cast<int>(key_cursor.count_below(positions.begin));
    const Staircase document = block.within(
        {{row, next}, {first_key, static_cast<int>(key_cursor.count_below(positions.end))}});
    cutting.cuts.clear();
    cut_document(document, cutting);
    if (plain) break;
    if (!cutting.cuts.empty()) documents.add(document.box(), cutting.cuts);
    row = next;
  }
  gather_into_calls(plain ? cutting.cuts : documents.finish(), queries, keys, cutting);
  return std::move(cutting.calls);
}

}  // namespace attn2d
