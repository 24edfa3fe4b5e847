#pragma once

#include <optional>
#include <string>
#include <vector>

#include "attn2d/models/model.hpp"
#include "attn2d/sim/engine/simulate.hpp"
#include "attn2d/sim/step/options.hpp"
#include "attn2d/topologies/topology.hpp"

namespace attn2d {

/// What the GPUs of a whole rack share.
struct Rack {
  int gpus = 0;
  int nics = 0;
  double host_memory_bytes = 0;
  double host_memory_bytes_per_s = 0;
};

/// How a step's documents are shared out, where not as they were loaded.
struct Pooling {
  int replicas = 1;      ///< so many join their micro-batches, and run them as one group
  bool deals = false;    ///< see deal_documents
  bool dynamic = false;  ///< see dynamic_groups

  bool operator==(const Pooling&) const = default;
};

/// Everything that a prediction needs but the algorithm.
struct Scenario {
  Topology topology;  ///< with as many nodes as the job needs
  Workload workload;  ///< the whole job, as predict_step takes it
  std::optional<Model> model;
  StepOptions step;
  Engine engine = Engine::kSimgrid;
  /// The words of a command line that give its cluster, model and mask, for reports to quote.
  std::vector<std::string> job_flags;
  bool serves = false;         ///< the prefill is to be followed by decoding
  bool assumes_batch = false;  ///< no flag gave the batch, and a plan chose a usual one
  /// Where the cluster's nodes are racks. The topology's are then the job's share of each.
  std::optional<Rack> rack;
  // Set by pooled().
  Pooling pooling;
  std::shared_ptr<const Scenario> loaded;

  /// The job as its flags and its data loader describe it.
  const Scenario& as_loaded() const { return loaded ? *loaded : *this; }
  /// The attention of one context-parallel group.
  Workload group() const { return group_workload(workload, step); }
};

/// The host then issues work at no cost.
void use_cuda_graphs(Scenario& scenario);

/// Prices the calls that attn2d.torch makes, unless the topology prices a kind of them already.
void use_torch_calls(Topology& topology, DataType type);

/// Whether tensor parallelism of this degree can cut the heads of every layer.
bool can_split_heads(const Scenario& scenario, int tensor_parallel);

/// Spreads the same job in another way, and adds or drops nodes to match. Throws InputError.
Scenario with_layout(Scenario scenario, int ranks, const StepOptions& step);

}  // namespace attn2d
