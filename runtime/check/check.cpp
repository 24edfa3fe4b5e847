#include "attn2d/runtime/check/check.hpp"

#include <algorithm>
#include <cmath>
#include <functional>
#include <limits>
#include <map>
#include <numeric>
#include <random>
#include <utility>

#include "attn2d/kernels/cpu/elements.hpp"

namespace attn2d {
namespace {

/// Visible pairs x heads x head sizes that the reference does in about a second.
constexpr double kWholeCheckWork = 5e8;
constexpr std::int64_t kSampledTokens = 64;
/// A few rows can decide the largest error, so one draw of roundings may be far too kind.
constexpr int kRoundingDraws = 4;

/// The first and the last token, and one at random from each of many equal stretches.
std::vector<std::int64_t> sample_tokens(const Workload& workload, std::int64_t seed) {
  std::mt19937_64 random(seed);
  std::vector<std::int64_t> tokens{0};
  const std::int64_t stretches = std::min(kSampledTokens, workload.seq);
  for (std::int64_t i = 0; i < stretches; ++i) {
    const Interval stretch = even_part(workload.seq, stretches, i);
    tokens.push_back(stretch.begin + random() % (stretch.end - stretch.begin));
  }
  tokens.push_back(workload.seq - 1);
  tokens.erase(std::unique(tokens.begin(), tokens.end()), tokens.end());
  for (std::int64_t& token : tokens) token += workload.cached;
  return tokens;
}

double largest_magnitude(const std::vector<double>& values) {
  double largest = 0;
  for (const double value : values) {
    if (std::isfinite(value)) largest = std::max(largest, std::abs(value));
  }
  return largest;
}

double largest_difference(const std::vector<double>& left, const std::vector<double>& right) {
  std::vector<double> differences(left.size());
  std::transform(left.begin(), left.end(), right.begin(), differences.begin(), std::minus());
  return largest_magnitude(differences);
}

const std::vector<double>& reference_values(const reference::Results& results, Tensor tensor) {
  if (tensor == Tensor::kO) return results.o;
  if (tensor == Tensor::kLse) return results.lse;
  if (tensor == Tensor::kDQ) return results.dq;
  return tensor == Tensor::kDK ? results.dk : results.dv;
}

void keep_worse(WorstError& worst, const WorstError& other) {
  if (std::pair(!other.passes(), other.error) > std::pair(!worst.passes(), worst.error))
    worst = other;
}

/// Checks one kv head of one sequence, as a workload of its own.
class HeadCheck {
 public:
  HeadCheck(const Workload& whole, const Region& region, const InputSource& inputs, double scale,
            std::map<Tensor, GatheredTensor> results)
      : workload_(whole),
        region_(region),
        inputs_(inputs),
        scale_(scale),
        results_(std::move(results)),
        sampled_(check_takes_samples(whole)) {
    workload_.batch = 1;
    workload_.heads = whole.group_size();
    workload_.kv_heads = 1;
    if (sampled_) {
      tokens_ = sample_tokens(whole, region.batch * whole.heads + region.heads.begin);
    } else {
      tokens_.resize(whole.seq);
      std::iota(tokens_.begin(), tokens_.end(), whole.cached);
    }
    truth_ = solve(std::nullopt);
  }

  WorstError worst_error() {
    std::vector<WorstError> errors;
    for (const Tensor tensor : result_tensors(workload_)) errors.push_back(compare(tensor));
    allow_for_rounding(errors);
    WorstError worst = errors[0];
    for (const WorstError& error : errors) keep_worse(worst, error);
    return worst;
  }

 private:
  reference::Results solve(std::optional<std::uint64_t> rounding_seed) {
    const auto read = [this](Tensor tensor, reference::RowAddress address, std::span<double> row) {
      read_row(tensor, address, row);
    };
    return sampled_ ? reference::attend_sample(workload_, read, {tokens_}, {scale_, rounding_seed})
                    : reference::attend(workload_, read, {scale_, rounding_seed});
  }

  /// Where large terms cancel, as in dQ when the keys share an offset, rounding costs any kernel
  /// more than usual. The reference says how much: our own kernels would excuse their own faults.
  void allow_for_rounding(std::vector<WorstError>& errors) {
    const auto is_in_doubt = [](const WorstError& error) {
      return !error.passes() && std::isfinite(error.error);
    };
    // A margin for chance, and the hops of a partial result, as in tolerance_of.
    const double factor = 2 + std::sqrt(workload_.ranks);
    for (int draw = 0; draw < kRoundingDraws; ++draw) {
      if (std::none_of(errors.begin(), errors.end(), is_in_doubt)) return;
      const reference::Results rounded = solve(draw);
      for (WorstError& error : errors) {
        if (!is_in_doubt(error)) continue;
        const double cost = largest_difference(reference_values(rounded, error.tensor),
                                               reference_values(truth_, error.tensor));
        error.tolerance = std::max(error.tolerance, factor * cost / size_of(error.tensor));
      }
    }
  }

  /// What errors are a share of.
  double size_of(Tensor tensor) const {
    // The floors serve where the truth cancels to nothing, as dQ does for a query with one key.
    double floor =
        tensor == Tensor::kLse ? 1 : 1 / std::sqrt(static_cast<double>(workload_.total_tokens()));
    if (tensor == Tensor::kDQ || tensor == Tensor::kDK)
      floor = std::max(floor, largest_magnitude(truth_.dv));
    return std::max(floor, largest_magnitude(reference_values(truth_, tensor)));
  }

  reference::RowAddress in_whole(Tensor tensor, reference::RowAddress address) const {
    const int first_head = region_.heads.begin / (is_key_side(tensor) ? workload_.heads : 1);
    return {address.token, region_.batch, first_head + address.head};
  }

  void read_row(Tensor tensor, reference::RowAddress address, std::span<double> row) {
    if (const auto result = results_.find(tensor); result != results_.end()) {
      const std::int64_t first = (address.token * workload_.heads + address.head) * std::ssize(row);
      std::copy_n(&result->second.values[first], row.size(), row.begin());
      return;
    }
    floats_.resize(row.size());
    rounded_.resize(row.size() * element_bytes(workload_.type));
    inputs_(tensor, in_whole(tensor, address), floats_);
    cpu::from_floats(floats_.data(), std::ssize(row), workload_.type, rounded_.data());
    cpu::to_floats(rounded_.data(), workload_.type, std::ssize(row), floats_.data());
    std::copy(floats_.begin(), floats_.end(), row.begin());
  }

  WorstError compare(Tensor tensor) const {
    const GatheredTensor& found = results_.at(tensor);
    const std::vector<double>& truth = reference_values(truth_, tensor);
    const double size = size_of(tensor);
    const int dim = dim_of(tensor, workload_);
    const std::int64_t width = std::ssize(found.values) / workload_.seq;
    WorstError worst{.tensor = tensor, .tolerance = tolerance_of(workload_)};
    const auto note = [&](std::int64_t index, double difference) {
      if (std::isnan(difference)) difference = std::numeric_limits<double>::infinity();
      if (difference <= worst.error * size) return;
      worst.error = difference / size;
      worst.row = in_whole(
          tensor, {workload_.cached + index / width, 0, static_cast<int>(index % width / dim)});
    };

    note(0, found.disagreement);
    for (std::int64_t i = 0; i < std::ssize(truth); ++i) {
      const std::int64_t index = (tokens_[i / width] - workload_.cached) * width + i % width;
      note(index, std::abs(found.values[index] - truth[i]));
    }
    // Outside the sample, a row can at least be seen to be missing or to have overflowed.
    for (std::int64_t index = 0; index < std::ssize(found.values); ++index) {
      if (!std::isfinite(found.values[index])) note(index, std::abs(found.values[index]));
    }
    return worst;
  }

  Workload workload_;
  Region region_;
  const InputSource& inputs_;
  double scale_;
  std::map<Tensor, GatheredTensor> results_;
  bool sampled_;
  std::vector<std::int64_t> tokens_;
  reference::Results truth_;
  std::vector<float> floats_;
  std::vector<std::byte> rounded_;
};

std::int64_t heads_to_check(const Workload& workload) {
  return std::int64_t{workload.batch} * workload.kv_heads;
}

}  // namespace

WorstError check_outputs(World& world, const RankOutputs& outputs, const InputSource& inputs,
                         double scale) {
  const Workload& workload = outputs.workload();
  const std::int64_t total = heads_to_check(workload);
  WorstError worst{.tolerance = tolerance_of(workload)};
  for (std::int64_t first = 0; first < total; first += world.size()) {
    std::vector<Region> regions;
    for (std::int64_t i = first; i < std::min(total, first + world.size()); ++i) {
      const auto first_head = static_cast<int>(i % workload.kv_heads) * workload.group_size();
      regions.push_back({static_cast<int>(i / workload.kv_heads),
                         workload.query_positions(),
                         {first_head, first_head + workload.group_size()}});
    }
    std::map<Tensor, GatheredTensor> results;
    for (const Tensor tensor : result_tensors(workload)) {
      results[tensor] = outputs.gather(world, tensor, regions);
    }
    if (world.rank() >= std::ssize(regions)) continue;
    keep_worse(worst, HeadCheck(workload, regions[world.rank()], inputs, scale, std::move(results))
                          .worst_error());
  }
  WorstError worst_of_all{.tolerance = tolerance_of(workload)};
  for (const WorstError& other : all_gather_values<WorstError>(world, {worst})) {
    keep_worse(worst_of_all, other);
  }
  return worst_of_all;
}

bool check_takes_samples(const Workload& workload) {
  const std::int64_t pairs =
      count_visible_pairs(workload.mask, TokenSet::range(workload.query_positions()),
                          TokenSet::range(workload.key_positions()));
  const double work = static_cast<double>(pairs) * workload.batch * workload.heads *
                      (workload.head_dim + workload.v_head_dim);
  return work > kWholeCheckWork && workload.seq > kSampledTokens;
}

std::int64_t check_host_bytes(const Workload& workload, int rank) {
  if (rank >= heads_to_check(workload)) return 0;
  // The results twice over in fp32, and the reference's inputs and two sets of results in fp64.
  constexpr int kBytesPerElement = 2 * sizeof(float) + 3 * sizeof(double);
  return (workload.seq * workload.group_size() + workload.total_tokens()) *
         (workload.head_dim + workload.v_head_dim) * kBytesPerElement;
}

}  // namespace attn2d
