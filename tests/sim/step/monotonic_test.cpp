// Seeded jobs on the presets: more work, or slower hardware, never makes a step faster.
#include <fmt/core.h>
#include <gtest/gtest.h>

#include <functional>
#include <random>

#include "attn2d/support/errors.hpp"
#include "sim/step/job.hpp"

namespace attn2d {
namespace {

constexpr int kDrawnJobs = 300;

Job drawn_job(int seed) {
  std::mt19937 random(seed);
  const auto one_of = [&]<typename Item>(std::initializer_list<Item> items) {
    return items.begin()[random() % items.size()];
  };
  const char* model = one_of({"qwen2.5-7b", "llama-3.1-8b", "2.7B", "mixtral-8x7b", "gemma-3-27b"});
  const char* topology = one_of({"dgx-h100", "dgx-a100", "dgx-b200", "ethernet-a100", "pcie-l20"});
  const int ranks = one_of({1, 2, 4, 8});
  Job job(model, topology, ranks, one_of({512, 1024, 2048, 4096, 16384, 65536}));
  job.model = with_layers(job.model, 12);
  job.algorithm = one_of({"ring-zigzag", "ulysses", "allgather", "usp", "attn2d-plus"});
  StepOptions& options = job.options;
  options.framework = load_framework(one_of({"none", "megatron", "torchtitan", "deepspeed"}));
  options.tensor_parallel = one_of({1, 1, 2});
  options.pipeline_parallel = one_of({1, 1, 2, 3});
  options.data_parallel = one_of({1, 2, 3, 4});
  job.workload.batch = options.data_parallel * one_of({1, 1, 6});
  options.zero = one_of({Zero::kOff, Zero::kOptimizer, Zero::kGradients, Zero::kEverything});
  options.recompute = one_of({Recompute::kNone, Recompute::kSelective, Recompute::kFull});
  options.weight_overlap = one_of({false, true});
  options.tensor_overlap = one_of({false, true});
  options.offload = Offload{one_of({false, false, true}), one_of({false, false, true})};
  if (options.pipeline_parallel > 1) options.virtual_stages = one_of({1, 2});
  if (common_experts(job.model).count > 0) options.expert_parallel = one_of({1, ranks});
  return job;
}

std::string command_of(const Job& job, const Setting& setting) {
  const StepOptions& options = job.options;
  return fmt::format(
      "attn2dsim --engine analytic --topology {} --model {} --layers {} --algorithm {} --seq {} "
      "--batch {} --ranks {} --tp {} --pp {} --dp {} --framework {} {}",
      job.topology.name, job.model.name, job.model.layer_count(), job.algorithm, job.workload.seq,
      job.workload.batch, job.workload.ranks, options.tensor_parallel, options.pipeline_parallel,
      options.data_parallel, options.framework.name, setting_flags(setting, options, true));
}

/// `worsen` takes a factor above 1.
void expect_never_faster(const std::function<void(Job&, double)>& worsen) {
  int compared = 0;
  for (int seed = 0; seed < kDrawnJobs; ++seed) {
    Job job = drawn_job(seed);
    try {
      // An algorithm's default options may follow the length, so they are fixed here.
      job.algorithm =
          make_schedule(parse_spec(job.algorithm), group_workload(job.workload, job.options)).spec;
      double last_s = job.predict().step_s;
      for (const double factor : {1.25, 2.0, 4.0}) {
        Job worse = job;
        worsen(worse, factor);
        const StepPrediction step = worse.predict();
        EXPECT_GE(step.step_s / last_s, 1 - 1e-9)
            << factor << " x " << command_of(job, step.setting);
        last_s = step.step_s;
      }
      ++compared;
    } catch (const Infeasible&) {
      continue;  // too few heads for these ranks
    }
  }
  EXPECT_GT(compared, 0.8 * kDrawnJobs);
}

TEST(StepIsNeverFaster, WithMoreTokens) {
  expect_never_faster([](Job& job, double factor) {
    job.workload.seq = static_cast<std::int64_t>(job.workload.seq * factor);
  });
}

TEST(StepIsNeverFaster, OnSlowerGpus) {
  expect_never_faster([](Job& job, double factor) { job.topology.gpu.peak_flops_per_s /= factor; });
  expect_never_faster(
      [](Job& job, double factor) { job.topology.gpu.memory_bytes_per_s /= factor; });
}

TEST(StepIsNeverFaster, OnSlowerLinks) {
  expect_never_faster(
      [](Job& job, double factor) { job.topology.network.nic_bytes_per_s /= factor; });
  expect_never_faster([](Job& job, double factor) {
    job.topology.node.nvlink_bytes_per_s /= factor;
    job.topology.node.pcie_bytes_per_s /= factor;
  });
}

TEST(StepIsNeverFaster, WithAStraggler) {
  using enum Straggler::Part;
  for (const Straggler::Part part : {kGpu, kLocalLink, kNic}) {
    expect_never_faster([part](Job& job, double factor) {
      job.topology.stragglers = {{part, total_gpus(job.workload, job.options) * 2 / 3, factor}};
    });
  }
}

}  // namespace
}  // namespace attn2d
