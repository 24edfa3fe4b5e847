#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "attn2d/cli/flags.hpp"
#include "attn2d/models/model.hpp"
#include "attn2d/schedule/registry.hpp"
#include "attn2d/support/json.hpp"

namespace attn2d {

/// The workload flags of both programs, as typed.
struct WorkloadFlags {
  std::string model;
  std::optional<int> heads, kv_heads, head_dim, v_head_dim;
  std::optional<std::int64_t> seq;
  std::optional<int> batch;
  std::optional<DataType> type;
  std::optional<bool> causal;
  std::optional<std::int64_t> window;
  std::vector<std::int64_t> documents;
  std::optional<bool> training;
  std::optional<int> ranks;
  std::optional<std::int64_t> cached;
  /// For a layer without a model. Only attn2dsim has them; attn2drun leaves them unset, and runs
  /// dense attention on expanded keys.
  std::optional<Latent> latent;
  std::optional<Sparsity> sparsity;

  bool trains() const { return training.value_or(!cached); }
};

/// What a command's --help says about the flags whose defaults it chooses.
struct DefaultsHelp {
  std::string seq, type, ranks;
};
void declare_workload_flags(Flags& flags, WorkloadFlags& target, const DefaultsHelp& defaults);
void declare_latent_and_sparse_flags(Flags& flags, WorkloadFlags& target);

/// Declares --algorithm, where "all" stands for every algorithm.
void declare_algorithm_flag(Flags& flags, std::vector<Spec>& specs,
                            const std::string& default_help);
/// Every algorithm, with no option set.
std::vector<Spec> all_specs();

struct ChosenWorkload {
  Workload workload;
  std::optional<Model> model;  ///< with the flags' overrides
};

/// Loads the model, applies the flags and validates the result. `defaults` gives seq, batch, heads,
/// head_dim, type, ranks and ranks_per_node where neither a flag nor the model does.
ChosenWorkload choose_workload(const WorkloadFlags& flags, const Workload& defaults);

/// The "workload" of a report.
Json workload_record(const ChosenWorkload& chosen);
/// As in "128K tokens, batch 1, 64 heads of 128 (8 kv heads), bf16, causal, forward and backward".
std::string describe_workload(const Workload& workload);
/// The flags that give this workload to either program.
std::string workload_arguments(const Workload& workload);

/// A result of a report for an algorithm that cannot take the workload.
Json infeasible_record(const std::string& spec, const std::string& reason);

}  // namespace attn2d
