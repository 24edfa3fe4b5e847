#pragma once

#include "attn2d/models/catalog.hpp"
#include "attn2d/sim/step/step.hpp"
#include "attn2d/topologies/reader.hpp"

namespace attn2d {

/// A step to predict. By default a small GPT on ideal hardware, where closed forms hold: kernels
/// run at the peak, memory and links are free, and each node has one GPU.
struct Job {
  static constexpr double kPeakFlopsPerS = 1e12;
  static constexpr double kHidden = 512;
  static constexpr double kLayers = 8;
  static constexpr double kSeq = 4096;
  static constexpr double kLayerParameters = 12 * kHidden * kHidden;
  static constexpr double kParameters = kLayers * kLayerParameters;

  Model model;
  Topology topology;
  Workload workload{.seq = static_cast<std::int64_t>(kSeq), .mask = Mask::full()};
  StepOptions options{.zero = Zero::kOptimizer, .recompute = Recompute::kNone};
  std::string algorithm = kBaselineAlgorithm;
  Engine engine = Engine::kAnalytic;

  Job() {
    model.hidden = kHidden;
    model.shape = {8, 8, model.hidden / 8, model.hidden / 8};
    model.layers.assign(kLayers, {.attention = Attention{model.shape}, .mlp = {4 * model.hidden}});
    workload = with_attention(workload, model.shape, 0);
    topology.nodes = 64;
    topology.gpu.peak_flops_per_s = kPeakFlopsPerS;
    topology.network.nic_bytes_per_s = 1e21;
  }

  /// Presets, with a causal mask.
  Job(const std::string& model_name, const std::string& topology_name, int ranks, std::int64_t seq)
      : model(load_model(model_name)), topology(load_topology(topology_name)) {
    workload = with_attention({.seq = seq, .ranks = ranks, .ranks_per_node = topology.node.gpus},
                              model.shape, widest_window(model));
  }

  StepPrediction predict() const {
    SimulationCache simulations(topology, engine);
    return predict_step(model, parse_spec(algorithm), workload, options, simulations);
  }
};

}  // namespace attn2d
