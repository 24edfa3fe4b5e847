#pragma once

#include <optional>

#include "attn2d/sim/packs/dealing.hpp"
#include "attn2d/sim/scenario/scenario.hpp"

namespace attn2d {

/// What flags say of a Pooling. A plan searches what they leave unset.
struct PoolingOptions {
  std::optional<int> replicas;
  std::optional<bool> deals;
  bool dynamic = false;

  Pooling or_none() const { return {replicas.value_or(1), deals.value_or(false), dynamic}; }
};

/// The job that runs when the documents of `loaded` are shared out so. Its sequences are the
/// micro-batches that result, its ranks those of a pool, and its replicas the pools. Under dynamic
/// groups every rank is a replica. Throws InputError.
Scenario pooled(const Scenario& loaded, const Pooling& pooling);

/// What a step's documents are dealt to, where so many replicas pool. The scenario has a model.
DealingTable dealing_table(const Scenario& loaded, int pool);

}  // namespace attn2d
