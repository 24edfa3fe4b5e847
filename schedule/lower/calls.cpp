#include "attn2d/schedule/lower/calls.hpp"

#include <algorithm>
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
  Segment segment;
};
using Cuts = std::vector<Cut>;

int row_count(RowRange rows) { return rows.end - rows.begin; }

bool fits_tile(const Segment& box, const StockKernels& kernels) {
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

  void add_rectangle(const Segment& rectangle) {
    if (!cuts_.empty() && cuts_.back().kind == CallKind::kFull) {
      Segment& above = cuts_.back().segment;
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

/// Where steps are too small to cut exactly, large rectangles take most pairs and masked tiles
/// take the edge.
void cut_document(const Staircase& stairs, const StockKernels& kernels, Cuts& cuts) {
  if (stairs.empty()) return;
  const Segment& box = stairs.box();
  const RowRange rows = box.queries;
  const bool small = fits_tile(box, kernels);
  ExactCutter exact(kernels.windows, small && !kernels.variable_length
                                         ? kCallsPerMaskedCall
                                         : kFewSteps + 2 * row_count(rows) / kernels.tile);
  if (exact.cut(stairs)) {
    cuts.insert(cuts.end(), exact.cuts().begin(), exact.cuts().end());
    return;
  }
  if (small) {
    cuts.push_back({CallKind::kMasked, 0, box});
    return;
  }
  const RowRange seen_by_all{stairs.seen_by(rows.end - 1).begin, stairs.seen_by(rows.begin).end};
  if (4 * row_count(seen_by_all) >= row_count(box.keys)) {
    cut_document(stairs.within({rows, {box.keys.begin, seen_by_all.begin}}), kernels, cuts);
    cuts.push_back({CallKind::kFull, 0, {rows, seen_by_all}});
    cut_document(stairs.within({rows, {seen_by_all.end, box.keys.end}}), kernels, cuts);
    return;
  }
  const int middle = rows.begin + row_count(rows) / 2;
  cut_document(stairs.within({{rows.begin, middle}, box.keys}), kernels, cuts);
  cut_document(stairs.within({{middle, rows.end}, box.keys}), kernels, cuts);
}

/// Lets neighbouring short documents share one masked call, where each would cost its own.
class ShortDocuments {
 public:
  explicit ShortDocuments(const StockKernels& kernels) : kernels_(kernels) {}

  void add(const Segment& box, const Cuts& cuts) {
    const Segment joined{{box_.queries.begin, box.queries.end}, {box_.keys.begin, box.keys.end}};
    if (!waiting_.empty() && !fits_tile(joined, kernels_)) flush();
    const bool shares_calls =
        kernels_.variable_length && std::none_of(cuts.begin(), cuts.end(), [](const Cut& cut) {
          return cut.kind == CallKind::kMasked;
        });
    const bool waits = !waiting_.empty() || (!shares_calls && fits_tile(box, kernels_));
    box_ = waiting_.empty() ? box : joined;
    Cuts& list = waits ? waiting_ : done_;
    list.insert(list.end(), cuts.begin(), cuts.end());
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
  Segment box_;  ///< round those that wait
  Cuts waiting_, done_;
};

std::vector<Call> gathered_into_calls(const Cuts& cuts, bool variable_length, bool packed) {
  std::vector<Call> calls;
  std::vector<Call> open;
  for (const Cut& cut : cuts) {
    const bool dense = !packed && cut.window == 0 && row_count(cut.segment.queries) > 1 &&
                       row_count(cut.segment.keys) > 1 &&
                       (cut.kind == CallKind::kFull || cut.kind == CallKind::kCausal);
    if (!variable_length || dense || cut.kind == CallKind::kMasked) {
      calls.push_back({cut.kind, cut.window, {cut.segment}, dense});
      continue;
    }
    const auto call = std::find_if(open.begin(), open.end(), [&](const Call& earlier) {
      const Segment& last = earlier.segments.back();
      return earlier.kind == cut.kind && earlier.window == cut.window &&
             last.queries.end <= cut.segment.queries.begin &&
             last.keys.end <= cut.segment.keys.begin;
    });
    if (call == open.end()) {
      open.push_back({cut.kind, cut.window, {cut.segment}});
    } else {
      call->segments.push_back(cut.segment);
    }
  }
  calls.insert(calls.end(), open.begin(), open.end());
  return calls;
}

}  // namespace

std::vector<Call> cut_into_calls(const Mask& mask, const TokenSet& queries, const TokenSet& keys,
                                 const StockKernels& kernels) {
  const Staircase block(mask, queries, keys);
  const auto ends = mask.document_ends();
  ShortDocuments documents(kernels);
  Cuts cuts;
  for (int row = 0; row < queries.size();) {
    const auto end = std::upper_bound(ends.begin(), ends.end(), queries.at(row));
    const auto next = static_cast<int>(queries.count_below(end == ends.end() ? kMaxTokens : *end));
    const Staircase document = block.within({{row, next}, block.box().keys});
    cuts.clear();
    cut_document(document, kernels, cuts);
    if (!cuts.empty()) documents.add(document.box(), cuts);
    row = next;
  }
  return gathered_into_calls(documents.finish(), kernels.variable_length, ends.size() > 1);
}

std::vector<Call> cut_into_calls(const Workload& workload, const TokenSet& queries,
                                 const TokenSet& keys, const StockKernels& kernels) {
  std::vector<Call> calls = cut_into_calls(workload.mask, queries, keys, kernels);
  for (Call& call : calls) call.dense = call.dense && !workload.has_cache();
  return calls;
}

}  // namespace attn2d
