#include "attn2d/sim/packs/pack_files.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <cstdlib>
#include <map>
#include <numeric>
#include <random>
#include <unordered_map>
#include <utility>

#include "attn2d/sim/packs/columns.hpp"
#include "attn2d/sim/packs/number_lists.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/names.hpp"
#include "attn2d/support/text.hpp"
#include "attn2d/support/units.hpp"
#include "attn2d/support/warnings.hpp"

namespace attn2d {
namespace {

using Numbers = Columns::Numbers;
using NumberList = std::vector<std::int64_t>;

constexpr std::size_t kMaxDrawnDocuments = 100'000;           // in one pack
constexpr std::int64_t kMaxBinDocuments = 1'000'000'000'000;  // keeps their sum in range

std::int64_t checked_length(std::int64_t length) {
  if (length >= 0 && length <= kMaxTokens) return length;
  throw InputError(
      fmt::format("a length must be from 0 to {}, not {}", format_count(kMaxTokens), length));
}

bool is_padding(std::int64_t number) { return number == 0 || number == -1 || number == -100; }

bool ascends(const NumberList& numbers) {
  return std::ranges::adjacent_find(numbers, std::greater_equal()) == numbers.end();
}

void at_place(const std::string& place, const std::function<void()>& work) {
  try {
    work();
  } catch (const InputError& error) {
    throw InputError(fmt::format("{}: {}", place, error.what()));
  }
}

std::string_view filled_cell(const TableRow& row, int column) {
  if (!trim(row.cells[column]).empty()) return row.cells[column];
  throw InputError(fmt::format("nothing stands under {}", quote(row.headings.at(column))));
}

NumberList numbers_in(std::string_view text) {
  NumberList numbers;
  scan_lists(
      text, [&](std::int64_t number) { numbers.push_back(number); }, [] {});
  return numbers;
}

/// Each pack's numbers, as the file has them but for their padding.
std::vector<NumberList> read_pack_rows(const DataFile& file, Columns& columns) {
  std::vector<NumberList> packs;
  std::map<std::string, std::size_t> pack_of_id;
  NumberList list;
  bool has_lists = false, has_other_columns = false;
  read_table(file, "file of packs", [&](const TableRow& row) {
    if (columns.tokens.empty()) columns = choose_columns(row, file.column, true);
    std::string text, id;
    for (const int column : columns.tokens) (text += row.cells[column]) += ' ';
    for (const int column : columns.pack_ids) (id += filled_cell(row, column)) += '\n';
    const std::size_t before = packs.size();
    const auto end_list = [&] {
      const bool whole =
          list.size() > 1 || columns.tokens.size() > 1 || text.find('[') != text.npos;
      has_lists |= whole;
      const std::size_t pack =
          whole || id.empty() ? packs.size() : pack_of_id.emplace(id, before).first->second;
      if (pack == packs.size()) packs.emplace_back();
      packs[pack].insert(packs[pack].end(), list.begin(), list.end());
      list.clear();
    };
    filled_cell(row, columns.tokens.front());
    if (text.starts_with("[]")) throw InputError("this pack has no tokens");
    scan_lists(
        text, [&](auto n) { list.push_back(is_padding(n) ? n : checked_length(n)); }, end_list);
    has_other_columns = row.cells.size() > 1;
  });
  if (packs.empty()) throw InputError(printable(file.path) + ": there are no numbers in it");
  if (!has_lists && has_other_columns && columns.pack_ids.empty()) {
    throw InputError(printable(file.path) +
                     ": each row has one document, and no column such as 'pack' says where it "
                     "belongs; add one, or use --lengths");
  }
  for (NumberList& pack : packs) {
    while (pack.size() > 1 && is_padding(pack.back())) pack.pop_back();
  }
  return packs;
}

/// Decided for the whole file, so that a pack of sorted lengths is not misread.
bool look_like_offsets(const std::vector<NumberList>& packs, std::optional<std::int64_t> seq) {
  const auto ascends_from_zero = [](const NumberList& pack) {
    return pack.front() == 0 && std::ranges::is_sorted(pack);
  };
  // Without their leading 0, they show by ending alike.
  const auto ascends_to_end = [&](const NumberList& pack) {
    return pack.back() == seq.value_or(packs.front().back()) && ascends(pack);
  };
  return std::ranges::any_of(packs, ascends_from_zero) ||
         ((seq || packs.size() > 1) && std::ranges::all_of(packs, ascends_to_end));
}

void turn_into_lengths(Pack& pack, bool offsets, std::optional<std::int64_t> seq) {
  if (offsets && !std::ranges::is_sorted(pack)) {
    throw InputError("the file holds cu_seqlens, but these do not ascend");
  }
  std::ranges::for_each(pack, checked_length);
  if (offsets) std::adjacent_difference(pack.begin(), pack.end(), pack.begin());
  std::erase(pack, 0);
  if (pack.empty()) throw InputError("it has no tokens");
  if (const std::int64_t tokens = checked_length(tokens_of(pack)); tokens != seq.value_or(tokens)) {
    throw InputError(fmt::format(
        "it has {} tokens, but --seq is {}; make them equal or leave --seq out", tokens, *seq));
  }
}

/// Lengths from `low` to `high`, each as likely as the others.
struct LengthBin {
  std::int64_t low = 0, high = 0;
  std::int64_t documents = 0;
};

/// A row of a histogram, or of a JSON object with a list for each column.
void add_bins(const TableRow& row, const Columns& columns, std::vector<LengthBin>& bins) {
  std::string high = lowercase(trim(row.cells[columns.tokens.back()]));
  const bool is_open = high.empty() || high.starts_with("inf") || high == "null" ||
                       high.starts_with('>') || high.ends_with('+');
  if (is_open) high = "-1";
  const NumberList lows = numbers_in(filled_cell(row, columns.tokens.front()));
  const NumberList highs = numbers_in(high);
  std::string count(filled_cell(row, columns.count.value_or(0)));
  if (columns.is_share) {
    char* unit = nullptr;
    const double share = std::strtod(count.c_str(), &unit);
    if (trim(unit).empty() || trim(unit) == "%") count = fmt::format("{:.0f}", share * 1e6);
  }
  const NumberList counts = numbers_in(count);
  if (highs.size() != lows.size() || counts.size() != lows.size()) {
    throw InputError("the columns have different numbers of values");
  }
  for (std::size_t i = 0; i < lows.size(); ++i) bins.push_back({lows[i], highs[i], counts[i]});
}

/// Counts lengths batch by batch, so that a long file takes little more memory than its text.
/// `columns` then says whether they were offsets.
std::vector<LengthBin> read_bins(const DataFile& file, Columns& columns) {
  constexpr std::size_t kBatch = 1 << 16;
  std::vector<LengthBin> bins;
  std::unordered_map<std::int64_t, std::int64_t> documents;
  NumberList batch;
  std::size_t lists = 0, in_list = 0, widest = 0;
  std::int64_t last_offset = 0;
  const auto count_batch = [&] {
    if (columns.numbers == Numbers::kUnnamed && batch.size() > 1 && batch.front() == 0 &&
        ascends(batch)) {
      if (lists > 1)
        throw InputError("the numbers ascend from 0; head them 'length' or 'cu_seqlens'");
      columns.numbers = Numbers::kOffsets;
    }
    if (columns.numbers == Numbers::kUnnamed) columns.numbers = Numbers::kLengths;
    const bool offsets = columns.numbers == Numbers::kOffsets;
    for (const std::int64_t number : std::exchange(batch, {})) {
      if (!is_padding(number) && number < last_offset) throw InputError("cu_seqlens must ascend");
      if (!is_padding(number)) ++documents[checked_length(number - last_offset)];
      if (offsets) last_offset = std::max<std::int64_t>(number, 0);
    }
  };
  const std::function add = [&](std::int64_t number) {
    if (number < 0 && (in_list == 0 || !is_padding(number))) checked_length(number);
    batch.push_back(number);
    widest = std::max(widest, ++in_list);
    if (batch.size() == kBatch) count_batch();
  };
  const std::function end_list = [&] {
    if (in_list > 1 && columns.numbers == Numbers::kOffsets) batch.push_back(0);
    in_list = 0;
    ++lists;
  };
  bool is_named = false;
  read_table(file, "file of lengths", [&](const TableRow& row) {
    if (columns.tokens.empty()) {
      columns = choose_columns(row, file.column, false);
      // Bare numbers in a row may be columns that lack their headings.
      is_named = row.cells.size() > 1 || columns.numbers == Numbers::kOffsets ||
                 (!row.headings.empty() && row.cells.front().starts_with('['));
    }
    if (columns.count) return add_bins(row, columns, bins);
    scan_lists(filled_cell(row, columns.tokens.front()), add, end_list);
  });
  if (!is_named && lists > 1 && widest > 1) {
    // Only a histogram's rows can be told without headings: each bin starts where the last ends.
    for (std::size_t at = 0; widest == 3 && batch.size() == 3 * lists && at < batch.size();
         at += 3) {
      if (at == 0 || batch[at] >= batch[at - 2])
        bins.push_back({batch[at], batch[at + 1], batch[at + 2]});
    }
    if (bins.size() == lists) return bins;
    throw InputError(printable(file.path) +
                     ": its rows have several numbers; give them headings such as length,count or "
                     "low,high,count, or use --packs");
  }
  at_place(printable(file.path), count_batch);
  for (const auto& [length, count] : documents) bins.push_back({length, length, count});
  return bins;
}

void check_bins(std::vector<LengthBin>& bins, std::int64_t seq) {
  std::ranges::stable_sort(bins, {}, &LengthBin::low);
  if (!bins.empty() && bins.back().high == -1) bins.back().high = std::max(seq, bins.back().low);
  for (const auto& [low, high, documents] : bins) {
    if (checked_length(low) > high || documents < 0 || documents > kMaxBinDocuments) {
      throw InputError(
          fmt::format("the bin from {} needs a count, and an end with low at most high", low));
    }
    checked_length(high);
  }
  std::erase_if(bins, [](const LengthBin& bin) { return bin.high == 0 || bin.documents == 0; });
  if (bins.empty()) throw InputError("no document has a token");
}

const char* reading_of(const Columns& columns) {
  return columns.numbers == Numbers::kOffsets ? ", read as cu_seqlens" : "";
}

}  // namespace

PackSample read_packs(const DataFile& file, std::optional<std::int64_t> seq) {
  Columns columns;
  PackSample sample{read_pack_rows(file, columns), "from " + file.path};
  if (columns.numbers == Numbers::kUnnamed && look_like_offsets(sample.packs, seq)) {
    columns.numbers = Numbers::kOffsets;
  }
  sample.origin += reading_of(columns);
  const std::string source = printable(file.path);
  for (int number = 0; Pack & pack : sample.packs) {
    at_place(fmt::format("{}, pack {}", source, ++number),
             [&] { turn_into_lengths(pack, columns.numbers == Numbers::kOffsets, seq); });
  }
  const auto [shortest, longest] = std::ranges::minmax_element(sample.packs, {}, tokens_of);
  if (tokens_of(*shortest) < tokens_of(*longest)) {
    warn(fmt::format(
        "{}: packs have from {} to {} tokens. Attention and a training step are timed on each as "
        "it "
        "is, and memory and a prefill's other work on {}.{}",
        source, tokens_of(*shortest), tokens_of(*longest), tokens_of(leading_pack(sample)),
        leading_pack(sample).size() == 1 ? " For one document a line, use --lengths." : ""));
  }
  return sample;
}

PackSample draw_packs(const DataFile& file, std::int64_t seq, int samples, std::uint64_t seed) {
  Columns columns;
  std::vector<LengthBin> bins = read_bins(file, columns);
  at_place(printable(file.path), [&] { check_bins(bins, seq); });
  std::vector<std::uint64_t> documents_up_to;
  documents_up_to.reserve(bins.size());
  for (const LengthBin& bin : bins) {
    documents_up_to.push_back(bin.documents +
                              (documents_up_to.empty() ? 0 : documents_up_to.back()));
  }
  // The standard fixes this generator's numbers, but not its distributions'.
  std::mt19937_64 random(seed);
  const auto draw = [&] {
    const auto found = std::ranges::upper_bound(documents_up_to, random() % documents_up_to.back());
    const LengthBin& bin = bins[found - documents_up_to.begin()];
    return bin.low + static_cast<std::int64_t>(random() % (bin.high - bin.low + 1));
  };

  PackSample sample{std::vector<Pack>(samples), fmt::format("drawn from {}{} with seed {}",
                                                            file.path, reading_of(columns), seed)};
  std::int64_t rest = 0;
  for (Pack& pack : sample.packs) {
    for (std::int64_t room = seq; room > 0; room -= pack.back()) {
      while (rest == 0) rest = draw();
      pack.push_back(std::min(rest, room));
      rest -= pack.back();
      if (pack.size() <= kMaxDrawnDocuments) continue;
      throw InputError(fmt::format(
          "{}: a pack would hold over {} of these documents; are the lengths in tokens?",
          printable(file.path), format_grouped(kMaxDrawnDocuments)));
    }
  }
  return sample;
}

}  // namespace attn2d
