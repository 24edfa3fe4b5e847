#include "attn2d/sim/step/imbalance.hpp"

#include <algorithm>
#include <cmath>
#include <span>

namespace attn2d {
namespace {

/// Returns the mean.
double divide_by_mean(std::vector<double>& values, const PackSample& sample) {
  const double mean = sample.mean_of(values);
  for (double& value : values) value /= mean;
  return mean;
}

}  // namespace

Imbalance::Imbalance(const Packs& packs, std::int64_t seq, int replicas,
                     std::vector<double> attention_s)
    : packs_(whole_of(packs)), replicas_(replicas), attention_(std::move(attention_s)) {
  if (!packs_) return;
  for (std::size_t index = 0; index < packs_->packs.size(); ++index) {
    tokens_.push_back(static_cast<double>(tokens_of(packs_->packs[index])) / packs_->width(index));
  }
  fill_ = divide_by_mean(tokens_, *packs_) / static_cast<double>(seq);
  divide_by_mean(attention_, *packs_);
}

double Imbalance::wait_s(double attention_s, double token_s, int packs_between_meetings) const {
  if (attention_.empty() || replicas_ == 1) return 0;
  std::vector<double> pack_s(tokens_.size());
  for (std::size_t index = 0; index < pack_s.size(); ++index) {
    pack_s[index] = attention_s * attention_[index] + token_s * tokens_[index];
  }
  const double mean_s = attention_s + token_s;
  if (!packs_->places.empty()) {
    const double path_s = critical_path(pack_s, packs_between_meetings == 1);
    return std::max(0.0, path_s / (packs_->steps * packs_->micro_batches) - mean_s);
  }
  // A sum of n packs varies sqrt(n) times as much as one, and is n times as long.
  return mean_s * excess_of_slowest(std::move(pack_s), replicas_) /
         std::sqrt(packs_between_meetings);
}

/// A pack starts when all its replicas are free.
double Imbalance::critical_path(const std::vector<double>& pack_s, bool meet_often) const {
  std::vector<double> free_at_s(replicas_);
  for (std::size_t index = 0; index < pack_s.size(); ++index) {
    const Place& place = packs_->places[index];
    if (place.first == 0 && (meet_often || place.micro_batch == 0)) {
      std::ranges::fill(free_at_s, std::ranges::max(free_at_s));
    }
    const std::span own = std::span(free_at_s).subspan(place.first, place.width);
    std::ranges::fill(own, std::ranges::max(own) + pack_s[index]);
  }
  return std::ranges::max(free_at_s);
}

}  // namespace attn2d
