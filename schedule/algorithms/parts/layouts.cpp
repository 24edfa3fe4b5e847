#include "attn2d/schedule/algorithms/parts/layouts.hpp"

#include <algorithm>

namespace attn2d {

TokenSet contiguous_share(std::int64_t seq, int shares, int index) {
  return TokenSet::range(even_part(seq, shares, index));
}

TokenSet cyclic_share(std::int64_t seq, int shares, int index) {
  return TokenSet::cyclic(index, shares, seq);
}

TokenSet zigzag_share(std::int64_t seq, int shares, int index) {
  return contiguous_share(seq, 2 * shares, index)
      .followed_by(contiguous_share(seq, 2 * shares, 2 * shares - 1 - index));
}

Interval keys_seen_by_share(const Mask& mask, std::int64_t seq, int shares, int index) {
  const Interval queries = even_part(seq, shares, index);
  if (queries.begin == queries.end) return {};
  return {mask.keys_of(queries.begin).begin, std::min(seq, mask.keys_of(queries.end - 1).end)};
}

Team sequence_team(const RankGroup& group, std::int64_t seq, TokenLayout layout) {
  return {group, [=, shares = group.size](int member) { return layout(seq, shares, member); },
          TokenSet::range({0, seq})};
}

std::vector<int> divisors_of(int value) {
  std::vector<int> divisors;
  for (int divisor = 1; divisor <= value / divisor; ++divisor) {
    if (value % divisor == 0) divisors.push_back(divisor);
  }
  for (auto low = std::ssize(divisors) - 1; low >= 0; --low) {
    if (value / divisors[low] != divisors[low]) divisors.push_back(value / divisors[low]);
  }
  return divisors;
}

double key_head_share(const Workload& workload) {
  if (!workload.latent) return 1;
  return 1.0 * workload.latent.width() / (workload.head_dim + workload.v_head_dim);
}

HeadRange head_share(int heads, int parts, int index) {
  const Interval part = even_part(heads, parts, index);
  return {static_cast<int>(part.begin), static_cast<int>(part.end)};
}

}  // namespace attn2d
