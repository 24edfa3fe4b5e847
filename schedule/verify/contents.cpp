#include "attn2d/schedule/verify/contents.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <bit>

namespace attn2d::verification {
namespace {

bool is_sum_over_pairs(Tensor tensor) {
  using enum Tensor;
  return tensor == kO || tensor == kLse || tensor == kDQ || tensor == kDK || tensor == kDV;
}

}  // namespace

Contents::Contents(const Atoms& atoms, const Buffer& buffer)
    : atoms_(&atoms),
      buffer_(buffer),
      tokens_(&atoms.of(buffer.tokens)),
      heads_(atoms.heads_of(buffer)),
      words_(is_sum_over_pairs(buffer.tensor) ? atoms.words() : 0),
      written_(tokens_->size() * heads_.size()),
      bits_(written_.size() * words_) {}

int Contents::cell_at(int token_atom, int head_atom) const {
  const auto found = std::lower_bound(tokens_->begin(), tokens_->end(), token_atom);
  if (found == tokens_->end() || *found != token_atom) return -1;
  if (head_atom < heads_.begin || head_atom >= heads_.end) return -1;
  return static_cast<int>(found - tokens_->begin()) * heads_.size() + head_atom - heads_.begin;
}

void Contents::clear() {
  std::fill(written_.begin(), written_.end(), true);
  std::fill(bits_.begin(), bits_.end(), 0);
}

void Contents::set_contributions(const TokenSet& other_side, const Buffer& q) {
  clear();
  std::vector<std::uint64_t> offered(words_);
  for (const int atom : atoms_->of(other_side)) offered[atom / 64] |= std::uint64_t{1} << atom % 64;
  const HeadRange heads = atoms_->heads_of(q);
  for (const int token : *tokens_) {
    const AtomBits partners = atoms_->partners(token, is_key_side(buffer_.tensor));
    for (int head = heads.begin; head < heads.end; ++head) {
      const auto cell = bits(cell_at(token, head));
      for (int word = 0; word < words_; ++word) cell[word] = offered[word] & partners[word];
    }
  }
}

void Contents::take(const Contents& from, const Buffer& part, bool add) {
  if (from.buffer_.tensor != buffer_.tensor || (add && words_ == 0)) {
    throw Violation(fmt::format("{} cannot be {} {}", to_string(from.buffer_),
                                add ? "added to" : "copied to", to_string(buffer_)));
  }
  const HeadRange heads = atoms_->heads_of(part);
  for (const int token : atoms_->of(part.tokens)) {
    for (int head = heads.begin; head < heads.end; ++head) {
      const int source = from.cell_at(token, head);
      const int target = cell_at(token, head);
      if (source < 0 || !from.written_[source] || target < 0 || (add && !written_[target])) {
        const Buffer& lacking = source < 0 || !from.written_[source] ? from.buffer_ : buffer_;
        throw Violation(fmt::format("token {}, head {} of {} is used before it is written",
                                    atoms_->first_token(token), atoms_->first_head(head),
                                    to_string(lacking)));
      }
      written_[target] = true;
      for (int word = 0; word < words_; ++word) {
        const std::uint64_t kept = add ? bits(target)[word] : 0;
        if (const std::uint64_t twice = kept & from.bits(source)[word]) {
          throw Violation(describe_pair(token, head, word, twice) + " counts twice");
        }
        bits(target)[word] = kept | from.bits(source)[word];
      }
    }
  }
}

bool Contents::overlaps(const Contents& other) const {
  const auto any = [](AtomBits words) {
    return std::any_of(words.begin(), words.end(), [](std::uint64_t word) { return word != 0; });
  };
  for (const int token : *other.tokens_) {
    for (int head = other.heads_.begin; head < other.heads_.end; ++head) {
      const int cell = cell_at(token, head);
      if (cell >= 0 && any(bits(cell)) && any(other.bits(other.cell_at(token, head)))) return true;
    }
  }
  return false;
}

void Contents::require_written() const {
  if (std::find(written_.begin(), written_.end(), false) != written_.end()) {
    throw Violation(fmt::format("{} is read before all of it is written", to_string(buffer_)));
  }
}

void Contents::require_complete() const {
  require_written();
  for (const int token : *tokens_) {
    const AtomBits partners = atoms_->partners(token, is_key_side(buffer_.tensor));
    for (int head = heads_.begin; head < heads_.end; ++head) {
      const AtomBits cell = bits(cell_at(token, head));
      for (int word = 0; word < words_; ++word) {
        if (const std::uint64_t missing = partners[word] & ~cell[word]) {
          throw Violation(describe_pair(token, head, word, missing) + " is missing");
        }
      }
    }
  }
}

void Contents::require_same_contributions(const Contents& other) const {
  if (*tokens_ != *other.tokens_ || heads_ != other.heads_ || bits_ != other.bits_) {
    throw Violation(fmt::format("{} and {} are not of one partial result", to_string(buffer_),
                                to_string(other.buffer_)));
  }
}

std::string Contents::describe_pair(int token_atom, int head_atom, int word,
                                    std::uint64_t others) const {
  std::int64_t query = atoms_->first_token(token_atom);
  std::int64_t key = atoms_->first_token(word * 64 + std::countr_zero(others));
  if (is_key_side(buffer_.tensor)) std::swap(query, key);
  return fmt::format("in {}, the block of queries from {} and keys from {}, head {},",
                     to_string(buffer_), query, key, atoms_->first_head(head_atom));
}

}  // namespace attn2d::verification
