#include "attn2d/sim/packs/pack_files.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <numeric>
#include <random>

#include "attn2d/sim/packs/number_rows.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/text.hpp"
#include "attn2d/support/units.hpp"
#include "attn2d/support/warnings.hpp"

namespace attn2d {
namespace {

constexpr std::size_t kMaxDrawnDocuments = 100'000;  // in one pack

void require_lengths(const NumberRow& row) {
  for (const std::int64_t number : row.numbers) {
    if (number >= 0 && number <= kMaxTokens) continue;
    throw InputError(fmt::format("{}: a length must be from 0 to {}, not {}", row.place,
                                 format_count(kMaxTokens), number));
  }
}

/// Rows of cu_seqlens are padded to one width with -1, with 0 or with their last number.
std::vector<std::int64_t> without_padding(std::vector<std::int64_t> offsets) {
  while (offsets.size() > 1 && (offsets.back() == -1 || offsets.back() == 0)) offsets.pop_back();
  return offsets;
}

bool ascends(const NumberRow& row) { return std::ranges::is_sorted(without_padding(row.numbers)); }
bool starts_at_zero(const NumberRow& row) { return row.numbers.front() == 0; }

/// Decided for the whole file, so that a pack of sorted lengths is not misread.
bool holds_offsets(const NumberRows& read, std::optional<std::int64_t> seq) {
  const auto says_so = [](const std::string& name) { return name.starts_with("cu_"); };
  if (std::ranges::any_of(read.header, says_so)) return true;
  if (!read.rows.front().name.empty() && read.rows.front().name != "packs")
    return says_so(read.rows.front().name);
  const auto like_offsets = [](const NumberRow& row) {
    return starts_at_zero(row) && ascends(row);
  };
  if (std::ranges::any_of(read.rows, like_offsets)) return true;
  // Without their leading 0, they show by ending alike.
  const std::int64_t end = seq.value_or(without_padding(read.rows.front().numbers).back());
  return (seq || read.rows.size() > 1) && std::ranges::all_of(read.rows, [&](const NumberRow& row) {
           const auto offsets = without_padding(row.numbers);
           return offsets.back() == end &&
                  std::ranges::adjacent_find(offsets, std::greater_equal()) == offsets.end();
         });
}

Pack pack_in(NumberRow row, bool offsets) {
  if (offsets) {
    if (!ascends(row)) {
      throw InputError(row.place + ": the file holds cu_seqlens, but these do not ascend");
    }
    row.numbers = without_padding(std::move(row.numbers));
    require_lengths(row);
    std::adjacent_difference(row.numbers.begin(), row.numbers.end(), row.numbers.begin());
  }
  require_lengths(row);
  std::erase(row.numbers, 0);
  if (row.numbers.empty()) throw InputError(row.place + ": this pack has no tokens");
  if (tokens_of(row.numbers) > kMaxTokens) {
    throw InputError(
        fmt::format("{}: a pack may have up to {} tokens", row.place, format_count(kMaxTokens)));
  }
  return std::move(row.numbers);
}

/// Lengths from `low` to `high`, each as likely as the others.
struct LengthBin {
  std::int64_t low = 0, high = 0;
  std::int64_t documents = 0;
};

std::vector<LengthBin> histogram_bins(const NumberRows& read) {
  constexpr std::int64_t kMostDocuments =
      1'000'000'000'000;  // in one bin; keeps their sum in range
  std::vector<LengthBin> bins;
  for (const NumberRow& row : read.rows) {
    const LengthBin bin{row.numbers[0], row.numbers[1], row.numbers[2]};
    require_lengths({row.place, "", {bin.low, bin.high}});
    if (bin.low > bin.high || bin.documents < 0 || bin.documents > kMostDocuments) {
      throw InputError(row.place + ": a histogram's row is low,high,count, with low at most high");
    }
    bins.push_back(bin);
  }
  return bins;
}

std::vector<LengthBin> length_bins(const std::string& path) {
  const NumberRows read = read_number_rows(path, "file of lengths");
  const std::size_t columns = read.rows.front().numbers.size();
  const bool histogram = read.header.empty()
                             ? columns == 3 && read.rows.front().name.empty()
                             : read.header.size() == 3 && read.header.back().starts_with("count");
  const bool one_list = !histogram && read.rows.size() == 1 && read.header.size() <= 1;
  for (const NumberRow& row : read.rows) {
    if (one_list || row.numbers.size() == (histogram ? 3 : 1)) continue;
    throw InputError(fmt::format(
        "{}: {}, where --lengths takes one length a line or the columns low,high,count; for whole "
        "packs use --packs",
        row.place, counted(std::ssize(row.numbers), "number")));
  }
  if (histogram) return histogram_bins(read);
  std::vector<LengthBin> bins;
  for (const NumberRow& row : read.rows) {
    require_lengths(row);
    for (const std::int64_t length : row.numbers) bins.push_back({length, length, 1});
  }
  return bins;
}

}  // namespace

PackSample read_packs(const std::string& path, std::optional<std::int64_t> seq) {
  const NumberRows read = read_number_rows(path, "file of packs");
  if (!read.header.empty() && read.header.front() == "low") {
    throw InputError(fmt::format("{} is a histogram, which --lengths takes", printable(path)));
  }
  if (!read.header.empty()) {
    warn(fmt::format("{}: the line {} is taken for a heading.", printable(path),
                     quote(join(read.header, " "))));
  }
  const bool offsets = holds_offsets(read, seq);
  PackSample sample{{}, fmt::format("from {}{}", path, offsets ? ", read as cu_seqlens" : "")};
  for (const NumberRow& row : read.rows) {
    const std::int64_t tokens = tokens_of(sample.packs.emplace_back(pack_in(row, offsets)));
    if (tokens == seq.value_or(tokens)) continue;
    throw InputError(fmt::format(
        "{}: this pack has {} tokens, but --seq is {}; make them equal or leave --seq out",
        row.place, tokens, *seq));
  }
  const auto [shortest, longest] = std::ranges::minmax_element(sample.packs, {}, tokens_of);
  if (tokens_of(*shortest) < tokens_of(*longest)) {
    warn(fmt::format(
        "{}: packs have from {} to {} tokens. Attention is timed on each as it is, and the rest of "
        "the step on {}.{}",
        printable(path), tokens_of(*shortest), tokens_of(*longest), tokens_of(leading_pack(sample)),
        leading_pack(sample).size() == 1 ? " For one document a line, use --lengths." : ""));
  }
  return sample;
}

PackSample draw_packs(const std::string& path, std::int64_t seq, int samples, std::uint64_t seed) {
  std::vector<LengthBin> bins = length_bins(path);
  std::erase_if(bins, [](const LengthBin& bin) { return bin.high == 0 || bin.documents == 0; });
  if (bins.empty()) throw InputError(fmt::format("{}: no document has a token", printable(path)));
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

  PackSample sample{std::vector<Pack>(samples),
                    fmt::format("drawn from {} with seed {}", path, seed)};
  std::int64_t rest = 0;
  for (Pack& pack : sample.packs) {
    for (std::int64_t room = seq; room > 0; room -= pack.back()) {
      while (rest == 0) rest = draw();
      pack.push_back(std::min(rest, room));
      rest -= pack.back();
      if (pack.size() <= kMaxDrawnDocuments) continue;
      throw InputError(fmt::format(
          "{}: a pack would hold over {} of these documents; are the lengths in tokens?",
          printable(path), format_grouped(kMaxDrawnDocuments)));
    }
  }
  return sample;
}

}  // namespace attn2d
