#include "attn2d/schedule/tokens/token_set.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <stdexcept>

namespace attn2d {
namespace {

Progression make_progression(std::int64_t first, std::int64_t width, std::int64_t stride,
                             std::int64_t size) {
  if (width == stride || size <= width) width = stride = 1;  // one spelling for a plain range
  return {static_cast<std::int32_t>(first), static_cast<std::int32_t>(width),
          static_cast<std::int32_t>(stride), static_cast<std::int32_t>(size)};
}

}  // namespace

Interval even_part(std::int64_t total, std::int64_t parts, std::int64_t index) {
  const std::int64_t share = total / parts;
  const std::int64_t remainder = total % parts;
  const std::int64_t begin = index * share + std::min(index, remainder);
  return {begin, begin + share + (index < remainder ? 1 : 0)};
}

std::int64_t Progression::at(std::int64_t index) const {
  if (width == 1) return first + index * stride;
  return first + index / width * stride + index % width;
}

std::int64_t Progression::count_below(std::int64_t position) const {
  const std::int64_t offset = position - first;
  if (offset <= 0) return 0;
  if (stride == 1) return std::min<std::int64_t>(offset, size);
  // The cost model's hottest line: a 32-bit division is several times faster than a 64-bit one.
  const auto near = static_cast<std::int32_t>(std::min(offset, 2 * kMaxTokens));
  return std::min(near / stride * width + std::min(near % stride, width), size);
}

TokenSet TokenSet::range(Interval positions) {
  TokenSet tokens;
  tokens.parts_[0] = make_progression(positions.begin, 1, 1, positions.end - positions.begin);
  tokens.size_ = std::max(tokens.parts_[0].size, 0);
  tokens.count_ = tokens.empty() ? 0 : 1;
  return tokens;
}

TokenSet TokenSet::cyclic(std::int64_t first, std::int64_t period, std::int64_t end,
                          std::int64_t width) {
  const std::int64_t size = make_progression(first, width, period, kMaxTokens).count_below(end);
  TokenSet tokens;
  tokens.append(make_progression(first, width, period, size));
  return tokens;
}

TokenSet TokenSet::union_of(std::span<const TokenSet> sets) {
  std::vector<Progression> parts;
  for (const TokenSet& set : sets) {
    parts.insert(parts.end(), set.progressions().begin(), set.progressions().end());
  }
  std::ranges::sort(parts, {}, &Progression::first);
  TokenSet all;
  for (const Progression& part : parts) all.append(part);
  return all;
}

void TokenSet::append(Progression part) {
  if (part.size <= 0) return;
  if (many_ && many_.use_count() > 1) many_ = std::make_shared<Many>(*many_);
  if (count_ > 0) {
    Progression& last = many_ ? many_->parts.back() : parts_[count_ - 1];
    if (part.first <= (last.stride == 1 ? last.first + last.size - 1 : last.at(last.size - 1)))
      throw std::logic_error("token sets must ascend");
    if (last.stride == 1 && part.stride == 1 && last.first + last.size == part.first) {
      last.size += part.size;
      size_ += part.size;
      return;
    }
  }
  if (count_ == kMaxProgressions) {
    many_ = std::make_shared<Many>();
    constexpr std::size_t kRoomAtFirst = 32;
    many_->parts.reserve(kRoomAtFirst);
    many_->first_rows.reserve(kRoomAtFirst);
    many_->parts.assign(parts_.begin(), parts_.end());
    many_->first_rows.resize(kMaxProgressions);
    for (int i = 1; i < count_; ++i) {
      many_->first_rows[i] = many_->first_rows[i - 1] + parts_[i - 1].size;
    }
  }
  if (many_) {
    many_->parts.emplace_back(part);
    many_->first_rows.emplace_back(size_);
  } else {
    parts_[count_] = part;
  }
  ++count_;
  size_ += part.size;
}

void TokenSet::extend(const TokenSet& later) {
  if (empty()) {
    *this = later;  // which shares its many progressions
    return;
  }
  for (const Progression& part : later.progressions()) append(part);
}

void TokenSet::extend(Interval positions) {
  append(make_progression(positions.begin, 1, 1, positions.end - positions.begin));
}

TokenSet TokenSet::followed_by(const TokenSet& later) const {
  TokenSet joined = *this;
  joined.extend(later);
  return joined;
}

TokenSet::Place TokenSet::place_before(std::int64_t row) const {
  if (!many_ || row <= 0) return {};
  const auto first_row = std::ranges::upper_bound(many_->first_rows, row) - 1;
  return {static_cast<std::size_t>(first_row - many_->first_rows.begin()), *first_row};
}

TokenSet TokenSet::slice(Interval rows) const {
  if (rows.begin <= 0 && rows.end >= size_) return *this;
  TokenSet sliced;
  const Place start = place_before(rows.begin);
  std::int64_t offset = start.first_row;
  for (const Progression& part : progressions().subspan(start.index)) {
    if (offset >= rows.end) break;
    std::int64_t begin = std::max<std::int64_t>(rows.begin - offset, 0);
    const std::int64_t end = std::min<std::int64_t>(rows.end - offset, part.size);
    offset += part.size;
    if (begin >= end) continue;
    if (end - begin == part.size) {
      sliced.append(part);
      continue;
    }
    if (begin % part.width != 0) {  // the rest of a run that was cut
      const std::int64_t rest = std::min(part.width - begin % part.width, end - begin);
      sliced.append(make_progression(part.at(begin), 1, 1, rest));
      begin += rest;
    }
    sliced.append(make_progression(part.at(begin), part.width, part.stride, end - begin));
  }
  return sliced;
}

TokenSet TokenSet::within(Interval positions) const {
  return slice({count_below(positions.begin), count_below(positions.end)});
}

std::int64_t TokenSet::at(std::int64_t row) const {
  const Place start = place_before(row);
  row -= start.first_row;
  for (const Progression& part : progressions().subspan(start.index)) {
    if (row < part.size) return part.at(row);
    row -= part.size;
  }
  throw std::out_of_range("row past the end of a token set");
}

std::int64_t TokenSet::count_below(std::int64_t position) const {
  if (many_) {
    const auto after = std::ranges::lower_bound(many_->parts, position, {}, &Progression::first);
    const auto index = after - many_->parts.begin() - 1;
    return index < 0 ? 0 : many_->first_rows[index] + many_->parts[index].count_below(position);
  }
  std::int64_t count = 0;
  for (const Progression& part : progressions()) count += part.count_below(position);
  return count;
}

bool TokenSet::contains(std::int64_t position) const {
  return count_below(position + 1) > count_below(position);
}

Interval TokenSet::span() const {
  if (empty()) return {};
  const Progression& last = progressions().back();
  return {progressions().front().first, last.at(last.size - 1) + 1};
}

std::vector<std::int32_t> TokenSet::positions() const {
  std::vector<std::int32_t> all;
  all.reserve(size_);
  for (const Progression& part : progressions()) {
    for (std::int64_t i = 0; i < part.size; ++i) all.push_back(static_cast<int>(part.at(i)));
  }
  return all;
}

std::vector<std::int32_t> TokenSet::rows_of(const TokenSet& subset) const {
  std::vector<std::int32_t> rows = subset.positions();
  for (std::int32_t& entry : rows) entry = static_cast<std::int32_t>(count_below(entry));
  return rows;
}

bool TokenSet::operator==(const TokenSet& other) const {
  if (size_ != other.size_) return false;
  if (many_ && many_ == other.many_) return true;
  const auto [own, others] = std::ranges::mismatch(progressions(), other.progressions());
  if (own == progressions().end()) return true;
  // Neighbouring ranges are always joined, so sets of ranges differ here or where one of these
  // ends.
  if (own->first != others->first) return false;
  const std::int64_t end = own->first + std::min(own->size, others->size);
  if (contains(end) != other.contains(end)) return false;
  for (std::int64_t row = 0; row < size_; ++row) {
    if (at(row) != other.at(row)) return false;
  }
  return true;
}

std::string to_string(const TokenSet& tokens) {
  if (tokens.empty()) return "none";
  constexpr std::size_t kMostListed = 6;
  const auto parts = tokens.progressions();
  std::string text;
  for (const Progression& part : parts.first(std::min(parts.size(), kMostListed))) {
    if (!text.empty()) text += " + ";
    text += std::to_string(part.first);
    if (part.size > 1) text += fmt::format("..{}", part.at(part.size - 1));
    if (part.width > 1) text += fmt::format(" in runs of {}", part.width);
    if (part.stride > 1) text += fmt::format(" by {}", part.stride);
  }
  if (parts.size() > kMostListed) {
    text +=
        fmt::format(" + {} more runs, {} tokens in all", parts.size() - kMostListed, tokens.size());
  }
  return text;
}

}  // namespace attn2d
