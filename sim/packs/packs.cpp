#include "attn2d/sim/packs/packs.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <tuple>

namespace attn2d {
namespace {

double squared_lengths(const Pack& pack) {
  return std::inner_product(pack.begin(), pack.end(), pack.begin(), 0.0, std::plus(),
                            std::multiplies<double>());
}

}  // namespace

std::int64_t tokens_of(const Pack& pack) { return std::reduce(pack.begin(), pack.end()); }

const Pack& leading_pack(const PackSample& sample) {
  return *std::ranges::max_element(sample.packs, {}, [](const Pack& pack) {
    return std::tuple(pack.size() > 1, tokens_of(pack), squared_lengths(pack));
  });
}

Packs thinned(const Packs& packs, std::size_t most) {
  if (!packs || packs->packs.size() <= most) return packs;
  std::vector<std::pair<double, std::size_t>> by_work;
  for (const Pack& pack : packs->packs) by_work.emplace_back(squared_lengths(pack), by_work.size());
  std::ranges::sort(by_work);
  PackSample sample{{}, packs->origin};
  for (std::size_t part = 0; part < most; ++part) {
    const std::size_t middle = (2 * part + 1) * by_work.size() / (2 * most);
    sample.packs.push_back(packs->packs[by_work[middle].second]);
  }
  return std::make_shared<const PackSample>(std::move(sample));
}

std::vector<Workload> on_each_pack(const Workload& workload, const Packs& packs) {
  if (!packs) return {workload};
  std::vector<Workload> all(packs->packs.size(), workload);
  for (std::size_t index = 0; index < all.size(); ++index) {
    all[index].seq = tokens_of(packs->packs[index]);
    all[index].mask = workload.mask.with_documents(packs->packs[index]);
  }
  return all;
}

double mean_on_packs(const Workload& workload, const Packs& packs,
                     const std::function<double(const Workload&)>& measure) {
  const std::vector<Workload> all = on_each_pack(workload, packs);
  double sum = 0;
  for (const Workload& pack : all) sum += measure(pack);
  return sum / static_cast<double>(all.size());
}

double excess_of_slowest(std::vector<double> times, int draws) {
  std::ranges::sort(times);
  if (draws == 1 || times.front() == times.back()) return 0;
  const auto count = static_cast<double>(times.size());
  const auto all_among_first = [&](std::size_t first) { return std::pow(first / count, draws); };
  double slowest = 0;
  for (std::size_t index = 0; index < times.size(); ++index) {
    slowest += times[index] * (all_among_first(index + 1) - all_among_first(index));
  }
  return slowest * count / std::reduce(times.begin(), times.end()) - 1;
}

}  // namespace attn2d
