#include "attn2d/sim/scenario/pooling.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <numeric>
#include <random>

#include "attn2d/sim/packs/dynamic_groups.hpp"
#include "attn2d/support/arithmetic.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/units.hpp"

namespace attn2d {
namespace {

/// The wait for the slowest pool is taken from at least so many.
constexpr int kLeastPoolsCompared = 8;
/// Whole documents do not fill a micro-batch exactly, so a dealt one may be longer by one part in
/// so many.
constexpr int kDealingSlack = 64;
constexpr std::size_t kMostDealtPacksSimulated = 64;
/// Sharing out a step takes time in proportion to its documents times its sequences or ranks.
constexpr double kMostPlacesTried = 2e9;

PackSample sample_of(const Scenario& scenario) {
  if (scenario.step.packs) return *scenario.step.packs;
  const auto ends = scenario.workload.mask.document_ends();
  Pack pack(ends.size());
  std::adjacent_difference(ends.begin(), ends.end(), pack.begin());
  return {{ends.empty() ? Pack{scenario.workload.seq} : pack}};
}

/// At least `least` sets of `size` packs each, which use all packs about equally often. They are
/// shuffled, since a sample may be in the order of its work.
std::vector<std::vector<Pack>> sets_of(const PackSample& sample, int size, int least = 1) {
  const std::size_t count = sample.packs.size();
  const std::size_t sets = std::max<std::size_t>(least, divide_up(count, size));
  std::vector<Pack> packs =
      thinned(std::make_shared<const PackSample>(sample), sets * size % count)->packs;
  while (packs.size() < sets * size) std::ranges::copy(sample.packs, std::back_inserter(packs));
  // The standard fixes this generator's numbers, but not std::shuffle's order.
  std::mt19937_64 random(count);
  for (std::size_t left = packs.size(); left > 1; --left) {
    std::swap(packs[left - 1], packs[random() % left]);
  }
  std::vector<std::vector<Pack>> result(sets);
  for (std::size_t index = 0; index < packs.size(); ++index) {
    result[index / size].push_back(std::move(packs[index]));
  }
  return result;
}

Pack joined(std::span<const Pack> packs) {
  Pack all;
  for (const Pack& pack : packs) all.insert(all.end(), pack.begin(), pack.end());
  return all;
}

/// `size` packs make a micro-batch. A step that cannot be dealt stays as it was loaded.
PackSample dealt_steps(const PackSample& sample, int size, const DealingTable& table) {
  PackSample dealt{.micro_batches = table.micro_batches, .replicas = table.replicas};
  const int count = table.replicas * table.micro_batches;
  for (const std::vector<Pack>& step : sets_of(sample, size * count)) {
    const Pack lengths = joined(step);
    const auto hands = deal_documents(lengths, table);
    for (int index = 0; index < count; ++index) {
      Pack& pack = dealt.packs.emplace_back();
      if (hands) {
        for (const std::size_t document : (*hands)[index]) pack.push_back(lengths[document]);
      } else {
        pack = joined(std::span(step).subspan(std::size_t{1} * index * size, size));
      }
      dealt.places.push_back({dealt.steps, index / table.replicas, index % table.replicas});
    }
    ++dealt.steps;
  }
  return dealt;
}

PackSample dynamic_steps(const PackSample& sample, int batch, int ranks, std::int64_t rank_tokens) {
  PackSample dynamic{.replicas = ranks, .is_dynamic = true};
  for (const std::vector<Pack>& step : sets_of(sample, batch)) {
    int micro_batch = 0;
    for (std::vector<DynamicGroup>& groups : dynamic_groups(joined(step), ranks, rank_tokens)) {
      int first = 0;
      for (DynamicGroup& group : groups) {
        dynamic.packs.push_back(std::move(group.documents));
        dynamic.places.push_back({dynamic.steps, micro_batch, first, group.ranks});
        first += group.ranks;
      }
      ++micro_batch;
    }
    dynamic.micro_batches = std::max(dynamic.micro_batches, micro_batch);
    ++dynamic.steps;
  }
  return dynamic;
}

void check_pooling(const Scenario& loaded, const Pooling& pooling, const PackSample& sample) {
  const Workload& workload = loaded.workload;
  const StepOptions& step = loaded.step;
  const auto require = [](bool holds, const std::string& message) {
    if (!holds) throw InputError(message);
  };
  require(workload.training, "--pool, --deal and --dynamic-cp are for training");
  require(step.data_parallel % pooling.replicas == 0,
          fmt::format("--pool {} must divide --dp {}", pooling.replicas, step.data_parallel));
  require(workload.batch % (std::int64_t{step.data_parallel} * step.micro_batch) == 0,
          fmt::format("--batch {} must be a multiple of --micro-batch {} x --dp {}", workload.batch,
                      step.micro_batch, step.data_parallel));
  require(2.0 * workload.seq * pooling.replicas * step.micro_batch <= kMaxTokens,
          fmt::format("a pool may have up to {} tokens; lower --pool or --micro-batch",
                      format_count(kMaxTokens / 2)));
  require(!pooling.deals || loaded.model, "--deal describes a training step, which needs --model");
  if (pooling.dynamic) {
    require(pooling.replicas == 1 && !pooling.deals,
            "--dynamic-cp shares out the documents itself; leave out --pool and --deal");
    require(!loaded.model || !has_linear_mixers(*loaded.model),
            "--dynamic-cp is not modelled for recurrent or convolution layers");
  } else if (!pooling.deals) {
    return;
  }
  const double documents =
      1.0 * workload.batch * std::ranges::max(sample.packs, {}, &Pack::size).size();
  const int ranks = pooling.dynamic ? workload.ranks * step.data_parallel : 1;
  require(documents * std::max(workload.batch, ranks) <= kMostPlacesTried,
          fmt::format("a step of {:.0f} documents is too large to share out; lower --batch",
                      documents));
}

}  // namespace

DealingTable dealing_table(const Scenario& loaded, int pool) {
  const StepOptions& step = loaded.step;
  const std::int64_t tokens = loaded.workload.seq * step.micro_batch * pool;
  return {step.data_parallel / pool, loaded.workload.batch / step.data_parallel / step.micro_batch,
          tokens + tokens / kDealingSlack, loaded.model.value().hidden};
}

Scenario pooled(const Scenario& loaded, const Pooling& pooling) {
  if (pooling == Pooling()) return loaded;
  const PackSample sample = sample_of(loaded);
  check_pooling(loaded, pooling, sample);
  Scenario scenario = loaded;
  scenario.pooling = pooling;
  scenario.loaded = std::make_shared<const Scenario>(loaded);
  Workload& workload = scenario.workload;
  StepOptions& step = scenario.step;
  const int size = pooling.replicas * std::exchange(step.micro_batch, 1);

  Pack leading;
  if (pooling.dynamic) {
    step.data_parallel *= std::exchange(workload.ranks, 1);
    leading = {divide_up(workload.seq * size, loaded.workload.ranks)};
    step.packs = std::make_shared<const PackSample>(
        dynamic_steps(sample, workload.batch, step.data_parallel, leading.front()));
    workload.batch = step.data_parallel * step.packs->micro_batches;
  } else {
    workload.ranks *= pooling.replicas;
    workload.batch /= size;
    step.data_parallel /= pooling.replicas;
    PackSample pools;
    if (pooling.deals) {
      pools = dealt_steps(sample, size, dealing_table(loaded, pooling.replicas));
    } else {
      const bool waits = step.data_parallel > 1 && sample.packs.size() > 1;
      for (const auto& packs : sets_of(sample, size, waits ? kLeastPoolsCompared : 1)) {
        pools.packs.push_back(joined(packs));
      }
    }
    leading = leading_pack(pools);
    step.packs = std::make_shared<const PackSample>(std::move(pools));
    if (pooling.deals) step.packs = standing_for(step.packs, kMostDealtPacksSimulated);
  }
  workload.seq = tokens_of(leading);
  workload.mask = workload.mask.with_documents(leading);
  validate(workload);
  return scenario;
}

}  // namespace attn2d
