#pragma once

#include <cstdint>
#include <tuple>
#include <unordered_map>

#include "attn2d/schedule/tokens/token_set.hpp"

namespace attn2d::lowered {

/// What has been worked out for pairs of token sets, which head chunks and passes repeat.
template <typename Result>
class TokenPairs {
 public:
  template <typename Make>
  Result& get(const TokenSet& left, const TokenSet& right, Make make) {
    const std::uint64_t key = hash(hash(0, left), right);
    for (auto [entry, end] = entries_.equal_range(key); entry != end; ++entry) {
      auto& [known_left, known_right, result] = entry->second;
      if (known_left == left && known_right == right) return result;
    }
    return std::get<2>(entries_.emplace(key, std::tuple(left, right, make()))->second);
  }

 private:
  /// Of what equal sets share, however they are cut into progressions.
  static std::uint64_t hash(std::uint64_t key, const TokenSet& tokens) {
    const Interval span = tokens.span();
    for (const std::int64_t value : {tokens.size(), span.begin, span.end}) {
      key = key * (kMaxTokens + 3) + value;
    }
    return key;
  }

  std::unordered_multimap<std::uint64_t, std::tuple<TokenSet, TokenSet, Result>> entries_;
};

}  // namespace attn2d::lowered
