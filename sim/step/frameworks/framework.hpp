#pragma once

#include <cstdint>
#include <string>
#include <vector>

// What a training framework keeps, fuses, overlaps and loses to the host. The defaults are the
// ideal step's. docs/frameworks.md explains each entry.
namespace attn2d {

/// Whose flags a launch line has.
enum class Launcher : std::uint8_t { kMegatron, kTorchtitan, kDeepspeed, kTransformers };

struct Framework {
  std::string name = "none";
  std::string source = "none";  ///< its name or its path
  Launcher launcher = Launcher::kMegatron;

  // Its defaults, and what it can do.
  bool fp32_gradients = false;
  bool overlaps_weights = true;
  int lowest_zero = 0;
  bool shards_gradients_in_pipeline = true;
  bool tiles_loss = false;
  bool tiles_mlp = false;

  // Memory.
  double logit_bytes = 6;
  double expert_input_copies = 2;
  double activation_function_copies = 1;
  double allocator_slack = 0;
  bool keeps_stage_gathered = false;

  // Time.
  double elementwise_passes = 1;
  double optimizer_passes = 1;
  double fp8_cast_bytes = 3;
  double selective_product_share = 0;
  double tensor_overlap_cost = 0;
  double layer_issue_s = 0;
  double expert_sync_s = 0;
  bool overlaps_stage_transfers = false;
  bool overlaps_offload = true;
  bool dispatches_once_per_node = false;

  bool is_ideal() const { return source == "none"; }
  /// Whether all its attention is attn2d.torch's. The others bring some algorithms of their own.
  bool runs_attn2d() const { return launcher == Launcher::kTransformers; }
};

std::vector<std::string> framework_names();

/// A name, or a TOML file. Throws InputError.
Framework load_framework(const std::string& name_or_path);

}  // namespace attn2d
