#include "attn2d/sim/packs/dealing.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <numeric>
#include <tuple>

#include "attn2d/schedule/tokens/token_set.hpp"
#include "attn2d/support/errors.hpp"

namespace attn2d {
namespace {

struct Hand {
  std::vector<std::size_t> documents;
  std::int64_t tokens = 0;
  double work = 0;
};

/// A layer's forward pass has about 24 hidden^2 FLOPs for a token, and causal attention 2 hidden
/// length^2 for a document.
double work_of(std::int64_t length, int hidden) {
  const auto tokens = static_cast<double>(length);
  return tokens * (12.0 * hidden + tokens);
}

}  // namespace

std::optional<std::vector<std::vector<std::size_t>>> deal_documents(
    std::span<const std::int64_t> lengths, const DealingTable& table) {
  if (std::min({table.replicas, table.micro_batches, table.hidden}) < 1 ||
      std::ranges::any_of(lengths,
                          [](std::int64_t length) { return length < 1 || length > kMaxTokens; })) {
    throw InputError(
        fmt::format("replicas, micro_batches and hidden must be positive, and lengths from 1 to {}",
                    kMaxTokens));
  }
  if (std::int64_t{table.replicas} * table.micro_batches > std::ssize(lengths)) return std::nullopt;
  std::vector<std::size_t> longest_first(lengths.size());
  std::iota(longest_first.begin(), longest_first.end(), 0);
  std::ranges::stable_sort(longest_first, std::greater(),
                           [&](std::size_t index) { return lengths[index]; });

  std::vector<std::vector<Hand>> hands(table.replicas, std::vector<Hand>(table.micro_batches));
  std::vector<double> replica_work(table.replicas);
  for (const std::size_t document : longest_first) {
    Hand* best = nullptr;
    int owner = 0;
    for (int replica = 0; replica < table.replicas; ++replica) {
      if (best != nullptr && replica_work[replica] > replica_work[owner]) continue;
      for (Hand& hand : hands[replica]) {
        if (hand.tokens + lengths[document] > table.max_tokens) continue;
        if (best == nullptr || std::tie(replica_work[replica], hand.work) <
                                   std::tie(replica_work[owner], best->work)) {
          best = &hand;
          owner = replica;
        }
      }
    }
    if (best == nullptr) return std::nullopt;
    const double work = work_of(lengths[document], table.hidden);
    best->documents.push_back(document);
    best->tokens += lengths[document];
    best->work += work;
    replica_work[owner] += work;
  }

  for (std::vector<Hand>& own : hands) std::ranges::stable_sort(own, std::greater(), &Hand::work);
  std::vector<std::vector<std::size_t>> dealt;
  for (int micro_batch = 0; micro_batch < table.micro_batches; ++micro_batch) {
    for (std::vector<Hand>& own : hands) {
      if (own[micro_batch].documents.empty()) return std::nullopt;
      dealt.push_back(std::move(own[micro_batch].documents));
    }
  }
  return dealt;
}

}  // namespace attn2d
