#include "attn2d/schedule/lower/arrays.hpp"

#include <algorithm>
#include <limits>
#include <utility>

#include "attn2d/schedule/tokens/token_cursor.hpp"

namespace attn2d::lowered {
namespace {

/// The rows first, first + step, ...
struct EvenRows {
  std::int64_t first = 0;
  std::int64_t step = 1;
};

std::optional<EvenRows> even_rows(const TokenSet& whole, const TokenSet& subset) {
  if (subset.size() == whole.size()) return EvenRows{};
  const Interval span = subset.span();
  const std::int64_t first = whole.count_below(span.begin);
  const std::int64_t rows = whole.count_below(span.end) - first;
  if (rows == subset.size()) return EvenRows{first, 1};
  if (whole.progressions().size() > 1 || subset.progressions().size() > 1) return std::nullopt;
  const Progression& part = subset.progressions().front();
  if (part.width > 1 || part.stride % whole.progressions().front().stride != 0) return std::nullopt;
  return EvenRows{first, (rows - 1) / (subset.size() - 1)};
}

/// From a head on, and on evenly spaced rows.
View view_from(const Array& array, EvenRows rows, int first_head) {
  View view = Arrays::view(array);
  view.offset +=
      rows.first * view.strides[0] + (first_head - array.holds.heads.begin) * view.strides[2];
  view.strides[0] *= rows.step;
  return view;
}

const Buffer& described_by(const Term& term) { return (term.data ? term.data : term.lse)->holds; }

/// For one sequence.
std::int64_t vectors_of(const Term& term) { return term.tokens.size() * term.heads.size(); }

std::int64_t bytes_per_vector(const Term& term) {
  const std::int64_t lse = term.lse ? element_bytes(DataType::kFp32) : 0;
  if (!term.data) return lse;
  return lse + std::int64_t{term.data->holds.dim} * element_bytes(term.data->holds.type);
}

/// For one sequence. Sources in a row that are alike count as covering the same.
std::int64_t moved_bytes(const Sum& sum) {
  std::int64_t bytes = 0;
  std::int64_t covered = 0;
  const Term* previous = nullptr;
  for (const Term& source : sum.sources) {
    bytes += vectors_of(source) * bytes_per_vector(source);
    if (previous == nullptr || previous->heads != source.heads ||
        !(previous->tokens == source.tokens)) {
      covered += vectors_of(source);
    }
    previous = &source;
  }
  const std::int64_t all = vectors_of(sum.target);
  return bytes + (sum.in_place ? 2 * std::min(covered, all) : all) * bytes_per_vector(sum.target);
}

/// In place, a kernel need not visit rows and heads that no source covers.
Term narrowed_target(const Sum& sum) {
  Term target = sum.target;
  if (!sum.in_place) return target;
  Interval span = sum.sources.front().tokens.span();
  target.heads = sum.sources.front().heads;
  for (const Term& source : sum.sources) {
    const Interval own = source.tokens.span();
    span = {std::min(span.begin, own.begin), std::max(span.end, own.end)};
    target.heads = {std::min(target.heads.begin, source.heads.begin),
                    std::max(target.heads.end, source.heads.end)};
  }
  target.tokens = sum.sources.size() == 1 ? sum.sources.front().tokens : target.tokens.within(span);
  return target;
}

bool has_work(const Sum& sum) {
  return vectors_of(sum.target) > 0 && !(sum.in_place && sum.sources.empty());
}

}  // namespace

Arrays::Arrays(PlanWriter& writer, const Workload& workload, const Target& target)
    : writer_(writer),
      batch_(target.batch.value_or(workload.batch)),
      only_priced_(target.only_priced) {}

Buffer Arrays::sized(Buffer buffer) const {
  buffer.batch = batch_;
  return buffer;
}

ArrayRef Arrays::make(const Buffer& buffer, Layout layout, bool from_kernel) {
  const int allocation = writer_.allocate({buffer.type, buffer.elements(), from_kernel});
  return std::make_shared<const Array>(Array{buffer, allocation, 0, layout});
}

Term Arrays::all_of(const ArrayRef& data, const ArrayRef& lse) const {
  return {data, lse, data->holds.tokens, data->holds.heads, writer_.operation()};
}

View Arrays::view(const Array& array) {
  const Buffer& buffer = array.holds;
  const std::int64_t rows = buffer.tokens.size();
  const std::int64_t heads = buffer.heads.size();
  View view{array.allocation, array.offset, {rows, buffer.batch, heads, buffer.dim}, {0, 0, 1, 1}};
  if (array.layout == Layout::kByHead) view.strides = {1, heads * rows, rows, 1};
  if (array.layout == Layout::kByRow) {
    view.strides = {buffer.batch * heads * buffer.dim, heads * buffer.dim, buffer.dim, 1};
  }
  return view;
}

std::optional<View> Arrays::view(const Array& array, const TokenSet& tokens, HeadRange heads) {
  const std::optional<EvenRows> rows = even_rows(array.holds.tokens, tokens);
  if (!rows) return std::nullopt;
  View view = view_from(array, *rows, heads.begin);
  view.shape[0] = tokens.size();
  view.shape[2] = heads.size();
  return view;
}

ArrayRef Arrays::gathered(const ArrayRef& array, const TokenSet& tokens, HeadRange heads,
                          Layout layout) {
  Buffer buffer = array->holds;
  buffer.tokens = tokens;
  buffer.heads = heads;
  ArrayRef copy = make(buffer, layout);
  const Sum sum{all_of(copy), {{array, nullptr, tokens, heads, writer_.operation()}}};
  combine(Stream::kCompute, {&sum, 1});
  return copy;
}

std::int64_t Arrays::table(std::span<const std::int32_t> entries) {
  std::vector<std::int32_t>& tables = writer_.plan().tables;
  // Attention kernels load their tables 16 bytes at a time.
  constexpr std::size_t kAligned = 4;
  tables.resize((tables.size() + kAligned - 1) / kAligned * kAligned);
  tables.insert(tables.end(), entries.begin(), entries.end());
  return std::ssize(tables) - std::ssize(entries);
}

std::int64_t Arrays::row_table(const TokenSet& held, const TokenSet& tokens,
                               const TokenSet& target) {
  std::vector<RowRun>& runs = writer_.plan().row_runs;
  TokenCursor from(held);
  TokenCursor to(target);
  const std::int64_t first_row = to.count_below(tokens.span().begin);
  std::int64_t entries = 0;
  const auto append = [&](std::int64_t first, std::int64_t rows) {
    if (runs.empty() || runs.back().first + runs.back().rows != first) {
      runs.push_back({static_cast<std::int32_t>(first), 0});
    }
    runs.back().rows += static_cast<std::int32_t>(rows);
    entries += rows;
  };
  const bool all_held = held.size() == tokens.size();
  const bool all_wanted = target.size() == tokens.size();
  std::int64_t done = 0;
  for (const Progression& part : tokens.progressions()) {
    // Neighbouring positions are neighbouring rows in any set.
    const std::int64_t width = part.stride == 1 ? part.size : part.width;
    for (std::int64_t row = 0, position = part.first; row < part.size;
         row += width, position += part.stride) {
      const std::int64_t gap = all_wanted ? 0 : to.count_below(position) - first_row - entries;
      if (gap > 0) append(-gap, gap);
      append(all_held ? done + row : from.count_below(position), std::min(width, part.size - row));
    }
    done += part.size;
  }
  return std::exchange(row_entries_, row_entries_ + entries);
}

void Arrays::spell_out_row_runs() {
  RankPlan& plan = writer_.plan();
  for (Operand& operand : plan.operands) {
    if (operand.table != kNone) operand.table += std::ssize(plan.tables);
  }
  plan.tables.reserve(plan.tables.size() + row_entries_);
  for (const RowRun run : std::exchange(plan.row_runs, {})) {
    for (int i = 0; i < run.rows; ++i) plan.tables.push_back(std::max(run.first + i, kNone));
  }
}

Operand Arrays::operand(const Term& term, const Term& target, Uses& uses) {
  // O and log-sum-exp of one term hold the same tokens.
  const TokenSet& held = described_by(term).tokens;
  Operand operand{.wide = term.data && term.data->holds.type == DataType::kFp32 ? 1 : 0,
                  .rows = term.tokens.size(),
                  .first_head = term.heads.begin - target.heads.begin,
                  .heads = term.heads.size()};
  std::optional<EvenRows> own = even_rows(held, term.tokens);
  if (const std::optional<EvenRows> covered = even_rows(target.tokens, term.tokens)) {
    operand.first_row = covered->first;
    operand.row_step = covered->step;
    const auto make = [&] { return row_table(held, term.tokens, term.tokens); };
    if (!own) operand.table = gathers_.get(held, term.tokens, make);
  } else {
    own.reset();
    const Interval span = term.tokens.span();
    operand.first_row = target.tokens.count_below(span.begin);
    operand.rows = target.tokens.count_below(span.end) - operand.first_row;
    const auto make = [&] { return row_table(held, term.tokens, target.tokens); };
    const bool all_held = held.size() == term.tokens.size();
    operand.table = all_held ? scatters_.get(target.tokens, term.tokens, make) : make();
  }
  const auto strided = [&](const Array& array) {
    const View view = view_from(array, own.value_or(EvenRows{}), term.heads.begin);
    return Strided{uses.read(array.allocation), view.offset, view.strides[0], view.strides[1],
                   view.strides[2]};
  };
  if (term.data) operand.data = strided(*term.data);
  if (term.lse) operand.lse = strided(*term.lse);
  return operand;
}

void Arrays::combine(Stream stream, std::span<const Sum> sums) {
  const auto targets = std::ranges::count_if(sums, has_work);
  if (targets == 0 || described_by(sums.front().target).batch == 0) return;
  const Buffer& like = described_by(sums.front().target);
  std::vector<Operand>& operands = writer_.plan().operands;
  Combine combine{
      .merges = sums.front().target.lse != nullptr,
      .nothing = like.tensor == Tensor::kLse ? -std::numeric_limits<float>::infinity() : 0.0F,
      .batch = like.batch,
      .dim = like.dim,
      .first_target = std::ssize(operands)};
  if (!only_priced_) operands.resize(operands.size() + targets);

  Uses uses;
  std::int64_t bytes = 0;
  int first_operation = writer_.operation();
  for (const Sum& sum : sums) {
    if (!has_work(sum)) continue;
    bytes += like.batch * moved_bytes(sum);
    uses.write(sum.target.data->allocation);
    if (sum.target.lse) uses.write(sum.target.lse->allocation);
    for (const Term& source : sum.sources) {
      if (source.data) uses.read(source.data->allocation);
      if (source.lse) uses.read(source.lse->allocation);
      first_operation = std::min(first_operation, source.operation);
    }
    if (only_priced_) continue;

    const Term target = narrowed_target(sum);
    Operand written = operand(target, target, uses);
    written.in_place = sum.in_place ? 1 : 0;
    written.first_source = std::ssize(operands);
    for (const Term& source : sum.sources) operands.push_back(operand(source, target, uses));
    written.end_source = std::ssize(operands);
    operands[combine.first_target + combine.targets++] = written;
    combine.most_vectors = std::max(combine.most_vectors, like.batch * vectors_of(target));
  }
  Step& step = writer_.add(stream, std::move(uses), combine);
  step.first_operation = first_operation;
  step.moved_bytes = bytes;
}

void Arrays::combine_each(Stream stream, std::span<const Sum> sums) {
  if (!only_priced_) {
    for (const Sum& sum : sums) combine(stream, {&sum, 1});
    return;
  }
  std::vector<Step>& steps = writer_.plan().steps;
  const std::size_t earlier = steps.size();
  combine(stream, sums);
  if (steps.size() > earlier) steps.back().launches = std::ranges::count_if(sums, has_work);
}

}  // namespace attn2d::lowered
