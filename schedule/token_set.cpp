#include "attn2d/schedule/token_set.hpp"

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
  tokens.append(make_progression(positions.begin, 1, 1, positions.end - positions.begin));
  return tokens;
}

TokenSet TokenSet::cyclic(std::int64_t first, std::int64_t period, std::int64_t end,
                          std::int64_t width) {
  const std::int64_t size = make_progression(first, width, period, kMaxTokens).count_below(end);
  TokenSet tokens;
  tokens.append(make_progression(first, width, period, size));
  return tokens;
}

void TokenSet::append(Progression part) {
  if (part.size <= 0) return;
  if (count_ > 0) {
    Progression& last = parts_[count_ - 1];
    if (part.first <= last.at(last.size - 1)) throw std::logic_error("token sets must ascend");
    if (last.stride == 1 && part.stride == 1 && last.first + last.size == part.first) {
      last.size += part.size;
      size_ += part.size;
      return;
    }
  }
  if (count_ == kMaxProgressions) throw std::logic_error("too many progressions in a token set");
  parts_[count_++] = part;
  size_ += part.size;
}

TokenSet TokenSet::followed_by(const TokenSet& later) const {
  TokenSet joined = *this;
  for (const Progression& part : later.progressions()) joined.append(part);
  return joined;
}

TokenSet TokenSet::slice(Interval rows) const {
  TokenSet sliced;
  std::int64_t offset = 0;
  for (const Progression& part : progressions()) {
    std::int64_t begin = std::max<std::int64_t>(rows.begin - offset, 0);
    const std::int64_t end = std::min<std::int64_t>(rows.end - offset, part.size);
    offset += part.size;
    if (begin >= end) continue;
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
  for (const Progression& part : progressions()) {
    if (row < part.size) return part.at(row);
    row -= part.size;
  }
  throw std::out_of_range("row past the end of a token set");
}

std::int64_t TokenSet::count_below(std::int64_t position) const {
  std::int64_t count = 0;
  for (const Progression& part : progressions()) count += part.count_below(position);
  return count;
}

bool TokenSet::contains(std::int64_t position) const {
  return count_below(position + 1) > count_below(position);
}

Interval TokenSet::span() const {
  return empty() ? Interval{} : Interval{at(0), at(size_ - 1) + 1};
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
  if (parts_ == other.parts_) return true;
  for (std::int64_t row = 0; row < size_; ++row) {
    if (at(row) != other.at(row)) return false;
  }
  return true;
}

std::string to_string(const TokenSet& tokens) {
  if (tokens.empty()) return "none";
  std::string text;
  for (const Progression& part : tokens.progressions()) {
    if (!text.empty()) text += " + ";
    text += std::to_string(part.first);
    if (part.size > 1) text += fmt::format("..{}", part.at(part.size - 1));
    if (part.width > 1) text += fmt::format(" in runs of {}", part.width);
    if (part.stride > 1) text += fmt::format(" by {}", part.stride);
  }
  return text;
}

}  // namespace attn2d
