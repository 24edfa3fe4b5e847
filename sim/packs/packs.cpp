#include "attn2d/sim/packs/packs.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <tuple>

namespace attn2d {

double PackSample::share(std::size_t index) const {
  if (places.empty()) return 1 / static_cast<double>(packs.size());
  return width(index) / (1.0 * steps * micro_batches * replicas);
}

double PackSample::mean_of(const std::vector<double>& values) const {
  double mean = 0;
  for (std::size_t index = 0; index < values.size(); ++index) mean += share(index) * values[index];
  return mean;
}

double attention_work(const Pack& pack, std::int64_t window) {
  double work = 0;
  for (const std::int64_t length : pack) {
    const std::int64_t beyond = window > 0 ? std::max<std::int64_t>(0, length - window) : 0;
    work += static_cast<double>(length * length - beyond * beyond);
  }
  return work;
}

std::int64_t tokens_of(const Pack& pack) { return std::reduce(pack.begin(), pack.end()); }

const Pack& leading_pack(const PackSample& sample) {
  return *std::ranges::max_element(sample.packs, {}, [](const Pack& pack) {
    return std::tuple(pack.size() > 1, tokens_of(pack), attention_work(pack));
  });
}

Packs thinned(const Packs& packs, std::size_t most) {
  if (!packs || packs->packs.size() <= most) return packs;
  std::vector<std::pair<double, std::size_t>> by_work;
  for (const Pack& pack : packs->packs) by_work.emplace_back(attention_work(pack), by_work.size());
  std::ranges::sort(by_work);
  PackSample sample{{}, packs->origin};
  for (std::size_t part = 0; part < most; ++part) {
    const std::size_t middle = (2 * part + 1) * by_work.size() / (2 * most);
    sample.packs.push_back(packs->packs[by_work[middle].second]);
  }
  return std::make_shared<const PackSample>(std::move(sample));
}

Packs standing_for(const Packs& packs, std::size_t most) {
  if (!packs || packs->packs.size() <= most || packs->is_dynamic) return packs;
  const Packs& whole = whole_of(packs);
  PackSample few = *thinned(whole, most);
  few.whole = whole;
  if (most == 1) {
    std::vector<double> work;
    work.reserve(whole->packs.size());
    for (const Pack& pack : whole->packs) work.push_back(attention_work(pack));
    const double mean = whole->mean_of(work);
    const auto nearest =
        std::ranges::min_element(work, {}, [&](double own) { return std::abs(own - mean); });
    few.packs = {whole->packs[nearest - work.begin()]};
  }
  return std::make_shared<const PackSample>(std::move(few));
}

std::vector<Workload> on_each_pack(const Workload& workload, const Packs& packs) {
  if (!packs) return {workload};
  std::vector<Workload> all(packs->packs.size(), workload);
  for (std::size_t index = 0; index < all.size(); ++index) {
    all[index].seq = tokens_of(packs->packs[index]);
    all[index].ranks *= packs->width(index);
    all[index].mask = workload.mask.with_documents(packs->packs[index]);
  }
  return all;
}

double mean_on_packs(const Workload& workload, const Packs& packs,
                     const std::function<double(const Workload&)>& measure) {
  if (!packs) return measure(workload);
  std::vector<double> values;
  for (const Workload& pack : on_each_pack(workload, packs)) values.push_back(measure(pack));
  return packs->mean_of(values);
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
