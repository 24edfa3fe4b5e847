#include "attn2d/sim/plan/pack_choice.hpp"

#include <Eigen/Cholesky>
#include <algorithm>
#include <bit>
#include <cmath>
#include <limits>
#include <map>
#include <numeric>
#include <random>
#include <set>
#include <utility>

#include "attn2d/schedule/program/shards.hpp"
#include "attn2d/schedule/recurrent/layout.hpp"
#include "attn2d/schedule/registry.hpp"
#include "attn2d/sim/engine/jobs.hpp"
#include "attn2d/sim/engine/simulate.hpp"
#include "attn2d/support/errors.hpp"

namespace attn2d {
namespace {

constexpr double kUnfit = std::numeric_limits<double>::infinity();

PackTraits traits_of_pack(const Workload& pack) {
  std::int64_t longest = 0;
  for (std::int64_t begin = 0; const std::int64_t end : pack.mask.document_ends()) {
    longest = std::max(longest, end - std::exchange(begin, end));
  }
  const TokenSet all = TokenSet::range({0, pack.seq});
  const auto pairs = static_cast<double>(count_visible_pairs(pack.mask, all, all));
  return {std::log(pack.seq), std::log(pairs) - std::log(pack.seq), std::log(longest),
          std::log(pack.mask.document_ends().size()) / 3};
}

/// For each share of the longest document, from the largest, packs whose other documents are like
/// it, shorter, and far shorter. Their totals take turns.
std::vector<Workload> sample_packs(const Workload& workload) {
  constexpr std::array kTotals{0.55, 0.75, 1.0};
  constexpr std::array kDecays{0.0, 0.6, 2.0};
  constexpr double kFirstShare = 0.9;
  constexpr double kNextShare = 0.6;
  constexpr double kFewestTokens = 64;
  const auto most_tokens = static_cast<double>(std::bit_ceil<std::uint64_t>(workload.seq));
  const double shortest = std::max(kFewestTokens, most_tokens / std::max(256, 4 * workload.ranks));
  std::mt19937 random(workload.ranks);
  // Equal lengths would fit the shards as real ones do not.
  std::uniform_real_distribution<double> spread(0.3, 1);
  std::vector<Workload> packs;
  double share = kFirstShare;
  for (std::size_t rung = 0; rung == 0 || share * most_tokens > shortest; ++rung) {
    for (std::size_t kind = 0; kind < kDecays.size(); ++kind) {
      Workload& pack = packs.emplace_back(workload);
      pack.seq = std::llround(std::ceil(most_tokens * kTotals[(rung + kind) % kTotals.size()]));
      const double longest = share * static_cast<double>(pack.seq);
      std::vector lengths{static_cast<std::int64_t>(longest)};
      for (std::int64_t left = pack.seq - lengths.front(); left > 0; left -= lengths.back()) {
        const double most =
            std::max(shortest, longest / std::pow(lengths.size() + 1, kDecays[kind]));
        lengths.push_back(std::min<std::int64_t>(left, std::llround(most * spread(random))));
      }
      std::ranges::shuffle(lengths, random);
      pack.mask = workload.mask.with_documents(lengths);
    }
    share *= kNextShare;
  }
  return packs;
}

/// Simulates settings on the samples, and none twice.
class PackSearch {
 public:
  PackSearch(const Topology& topology, const Workload& workload, const PackDemands& demands)
      : topology_(topology), demands_(demands), samples_(sample_packs(workload)) {}

  /// The fewer specs are left, the more samples they are simulated on.
  PackChoices choices() {
    const Specs near = near_the_best(without_slow_rings(candidates()), every(8));
    const Specs kept = fewest_that_cover(near, every(2));
    Specs finalists = fewest_that_cover(with_refinements(kept), every(4));
    finalists.insert(kept.begin(), kept.end());
    finalists.insert(demands_.in_use.begin(), demands_.in_use.end());
    PackChoices chosen;
    for (const auto& [spec, lags] : lags_of(fewest_that_cover(finalists, every(1)), every(1))) {
      chosen.specs.push_back(spec);
      chosen.lags.push_back(lags);
    }
    for (const Workload& sample : samples_) chosen.samples.push_back(traits_of_pack(sample));
    return chosen;
  }

 private:
  using Specs = std::set<std::string>;
  using Indices = std::vector<std::size_t>;

  /// Of the samples. Those of a stride include those of its multiples.
  Indices every(std::size_t stride) const {
    Indices indices;
    for (std::size_t i = 2 % stride; i < samples_.size(); i += stride) indices.push_back(i);
    return indices;
  }

  /// Inserts it with every option filled in, unless it is infeasible.
  void add_resolved(const Spec& spec, Specs& specs) const {
    try {
      specs.insert(to_string(resolved(spec, samples_.back())));
    } catch (const Infeasible&) {
      return;
    }
  }

  /// The tuned algorithms have the others as corners, but not on every kind of shards.
  Specs candidates() const {
    const bool any_shards = demands_.shards_like.empty();
    Specs specs;
    for (const Algorithm& algorithm : algorithms()) {
      if (any_shards && !algorithm.tuned) continue;
      std::vector<Options> settings;
      if (algorithm.candidates) settings = algorithm.candidates(samples_.back());
      settings.emplace_back();
      for (Options& setting : settings) {
        add_resolved({&algorithm, setting}, specs);
        if (!any_shards) setting.set_default("layout", "zigzag");
        if (demands_.long_runs) setting.set("balance", "sequence");
        add_resolved({&algorithm, setting}, specs);
      }
    }
    return specs;
  }

  Specs with_refinements(const Specs& specs) const {
    Specs all = specs;
    for (const std::string& text : specs) {
      const auto [algorithm, options] = resolved(parse_spec(text), samples_.back());
      if (!algorithm->refinements) continue;
      for (const Options& setting : algorithm->refinements(samples_.back(), options)) {
        add_resolved({algorithm, setting}, all);
      }
    }
    return all;
  }

  /// Long rings are slow to simulate on many documents. They send as much on any pack, so one that
  /// is behind where there is most work to hide that is behind everywhere.
  Specs without_slow_rings(Specs specs) {
    constexpr int kFewSteps = 4;
    const Indices heaviest{every(8).front()};
    const Specs near = near_the_best(specs, heaviest);
    std::erase_if(specs, [&](const std::string& spec) {
      if (near.contains(spec) || times_s_[{spec, heaviest[0]}] == kUnfit) return false;
      const Program program = make_schedule(spec, samples_[heaviest[0]]).program(0);
      return std::ranges::any_of(program.forward,
                                 [](const Loop& loop) { return loop.count > kFewSteps; });
    });
    return specs;
  }

  /// Those that have one of their algorithm's few best times on one of these samples, and are not
  /// far behind there.
  Specs near_the_best(const Specs& specs, const Indices& samples) {
    constexpr double kMostLag = 0.2;
    constexpr int kPlaces = 3;
    const auto all_lags = lags_of(specs, samples);
    Specs near;
    for (std::size_t i = 0; i < samples.size(); ++i) {
      std::map<const Algorithm*, std::map<double, Specs>> rankings;
      for (const auto& [spec, lags] : all_lags) {
        if (lags[i] <= kMostLag) rankings[parse_spec(spec).algorithm][lags[i]].insert(spec);
      }
      for (auto& [algorithm, by_lag] : rankings) {
        for (int place = 0; place < kPlaces && !by_lag.empty(); ++place) {
          near.merge(by_lag.extract(by_lag.begin()).mapped());
        }
      }
    }
    return near;
  }

  /// Each spec may connect communicators of its own, which is slow and takes memory. So they are
  /// added one by one, as long as that gains enough.
  Specs fewest_that_cover(const Specs& specs, const Indices& samples) {
    constexpr std::size_t kMostSpecs = 5;
    constexpr double kLeastMeanGain = 0.003;
    constexpr double kLagWorthConnecting = 0.01;
    const auto all_lags = lags_of(specs, samples);
    Specs chosen;
    std::vector least(samples.size(), kUnfit);
    for (double mean_lag = kUnfit; chosen.size() < kMostSpecs;) {
      std::map<double, std::pair<std::string, std::vector<double>>> by_mean_lag;
      for (auto [spec, lags] : all_lags) {
        const double added =
            std::ranges::count(demands_.in_use, spec) > 0 ? 0 : kLagWorthConnecting;
        for (std::size_t i = 0; i < lags.size(); ++i) lags[i] = std::min(lags[i] + added, least[i]);
        const double mean = std::reduce(lags.begin(), lags.end()) / std::ssize(lags);
        by_mean_lag.try_emplace(mean, spec, lags);
      }
      if (by_mean_lag.empty() || by_mean_lag.begin()->first > mean_lag - kLeastMeanGain) break;
      const auto& [mean, best] = *by_mean_lag.begin();
      mean_lag = mean;
      chosen.insert(best.first);
      least = best.second;
    }
    return chosen;
  }

  /// See PackChoices::lags.
  std::map<std::string, std::vector<double>> lags_of(const Specs& specs, const Indices& samples) {
    constexpr double kMostRatio = 4;  // so that one hopeless sample does not bend its neighbours'
    simulate_all(specs, samples);
    std::map<std::string, std::vector<double>> lags;
    for (const std::size_t sample : samples) {
      double least_s = kUnfit;
      for (const std::string& spec : specs) least_s = std::min(least_s, times_s_[{spec, sample}]);
      for (const std::string& spec : specs) {
        const double own_s = times_s_[{spec, sample}];
        lags[spec].push_back(std::log(own_s < kMostRatio * least_s ? own_s / least_s : kMostRatio));
      }
    }
    return lags;
  }

  void simulate_all(const Specs& specs, const Indices& samples) {
    std::vector<decltype(times_s_)::iterator> fresh;
    for (const std::string& spec : specs) {
      for (const std::size_t sample : samples) {
        const auto [entry, is_new] = times_s_.try_emplace({spec, sample});
        if (is_new) fresh.push_back(entry);
      }
    }
    run_jobs(fresh.size(), [&](std::size_t index) {
      auto& [trial, time_s] = *fresh[index];
      time_s = time_on(trial.first, samples_[trial.second]);
    });
  }

  double time_on(const std::string& spec, const Workload& pack) const {
    try {
      const Schedule schedule = make_schedule(spec, pack);
      if (!has_fit_shards(schedule)) return kUnfit;
      return simulate(schedule, topology_, {.engine = Engine::kAnalytic}).attention_s();
    } catch (const Infeasible&) {
      return kUnfit;
    }
  }

  /// By a few of its ranks. Cyclic shards never are: on packs they take masked calls.
  bool has_fit_shards(const Schedule& schedule) const {
    // Assumed: a recurrent layer's state has about the bytes of so many tokens.
    constexpr std::int64_t kTokensWorthACut = 256;
    const Workload& pack = schedule.workload;
    const auto ends = pack.mask.document_ends();
    const recurrent::Layout documents{{ends.begin(), ends.end()}};
    std::int64_t excess_cuts = 0;
    for (const int rank : {pack.ranks / 3, pack.ranks - 1, 0}) {
      const std::optional<TokenSet> shard = shard_of(schedule, rank);
      if (!shard) return false;
      if (!demands_.shards_like.empty()) {
        if (shard != shard_of(make_schedule(demands_.shards_like, pack), rank)) return false;
        continue;
      }
      const auto is_cyclic = [](const Progression& part) {
        return part.stride > 1 && part.size > 2 * part.width;
      };
      if (std::ranges::any_of(shard->progressions(), is_cyclic)) return false;
      excess_cuts += std::ranges::count_if(documents.runs_of(*shard), &recurrent::Run::continues) -
                     std::max<std::int64_t>(2, shard->size() / kTokensWorthACut);
    }
    return !demands_.long_runs || excess_cuts <= 0;
  }

  const Topology& topology_;
  const PackDemands& demands_;
  std::vector<Workload> samples_;
  std::map<std::pair<std::string, std::size_t>, double> times_s_;  ///< by spec and sample
};

/// Each sample's share in the value at `at` of a plane that is fitted to the samples near it.
Eigen::VectorXd interpolation_weights(const std::vector<PackTraits>& samples, PackTraits at) {
  constexpr double kReach = 1;     // twice the step between sample_packs' shares
  constexpr double kRidge = 0.01;  // flattens the plane in a direction that they do not span
  Eigen::Matrix4Xd offsets(4, samples.size());
  for (int i = 0; i < offsets.cols(); ++i) {
    offsets.col(i) = Eigen::Vector4d(samples[i].data()) - Eigen::Vector4d(at.data());
  }
  Eigen::VectorXd weights = (1 + (offsets / kReach).colwise().squaredNorm().array()).pow(-4);
  weights /= weights.sum();
  const Eigen::Vector4d mean = offsets.lazyProduct(weights);
  offsets.colwise() -= mean;
  const Eigen::Matrix4d covariance =
      (offsets * weights.asDiagonal()).lazyProduct(offsets.transpose()) +
      kRidge * Eigen::Matrix4d::Identity();
  const Eigen::Vector4d slope = covariance.llt().solve(mean);
  return weights.array() * (1 - offsets.transpose().lazyProduct(slope).array());
}

}  // namespace

PackChoices search_pack_choices(const Topology& topology, const Workload& workload,
                                const PackDemands& demands) {
  return PackSearch(topology, workload, demands).choices();
}

std::vector<std::string> ranked_for_pack(const PackChoices& choices, const Workload& pack) {
  const Eigen::VectorXd weights = interpolation_weights(choices.samples, traits_of_pack(pack));
  std::multimap<double, std::string> by_lag;
  for (std::size_t i = 0; i < choices.specs.size(); ++i) {
    by_lag.emplace(std::inner_product(weights.begin(), weights.end(), choices.lags[i].begin(), 0.0),
                   choices.specs[i]);
  }
  std::vector<std::string> specs;
  specs.reserve(by_lag.size());
  for (const auto& entry : by_lag) specs.push_back(entry.second);
  return specs;
}

}  // namespace attn2d
