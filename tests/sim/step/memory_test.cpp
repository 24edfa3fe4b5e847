#include <gtest/gtest.h>

#include "sim/step/job.hpp"

namespace attn2d {
namespace {

double state_bytes(const StepMemory& memory) {
  return memory.weight_bytes + memory.gradient_bytes + memory.optimizer_bytes;
}

// Rajbhandari et al., ZeRO: 16, 4 + 12 / N and 16 / N bytes for each parameter.
TEST(StepMemory, ModelStateFollowsTheZeroStage) {
  Job job;
  job.workload.ranks = 4;
  job.workload.batch = job.options.data_parallel = 2;
  for (const auto& [zero, bytes] :
       {std::pair{Zero::kOff, 16.0}, std::pair{Zero::kOptimizer, 4 + 12.0 / 8},
        std::pair{Zero::kEverything, 16.0 / 8}}) {
    job.options.zero = zero;
    EXPECT_DOUBLE_EQ(state_bytes(job.predict().memory), bytes * Job::kParameters);
  }
}

// Korthikanti et al.: 34 bytes for each token and hidden unit, 2 of them dropout masks that we
// lack. Without sequence parallelism, 8 of the 32 are not divided.
TEST(StepMemory, ActivationsFollowThePublishedFormulas) {
  constexpr double kUnits = Job::kLayers * Job::kSeq * Job::kHidden;
  constexpr double kLogSumExp = 4.0 / 64;
  Job job;
  job.workload.ranks = 4;
  const auto bytes_per_unit = [&](const char* algorithm) {
    job.algorithm = algorithm;
    return job.predict().memory.activation_bytes / kUnits;
  };
  EXPECT_NEAR(bytes_per_unit("ulysses"), (32 + kLogSumExp) / 4, 0.01);
  EXPECT_NEAR(bytes_per_unit("megatron-sp"), (32 + kLogSumExp) / 4, 0.01);
  EXPECT_NEAR(bytes_per_unit("megatron-tp"), 8 + (24 + kLogSumExp) / 4, 0.01);
  // Its scores: for each token, 8 heads x 4,096 keys x 2 bytes, or 128 for each hidden unit.
  EXPECT_GT(bytes_per_unit("seqpar"), (32 + 128) / 4);
  job.options.recompute = Recompute::kFull;
  EXPECT_DOUBLE_EQ(bytes_per_unit("ulysses"), 2.0 / 4);
}

TEST(StepMemory, TheFirstStageHoldsAMicroBatchForEachStage) {
  Job job;
  const double whole_model_bytes = job.predict().memory.activation_bytes;
  job.options.pipeline_parallel = 4;
  job.workload.batch = 2;
  EXPECT_DOUBLE_EQ(job.predict().memory.activation_bytes, whole_model_bytes / 2);
  job.workload.batch = 16;
  EXPECT_DOUBLE_EQ(job.predict().memory.activation_bytes, whole_model_bytes);
}

TEST(StepMemory, PrefillHoldsWeightsAndTheKvCache) {
  Job job("llama-3.1-8b", "dgx-h100", 8, 128 << 10);
  job.workload.training = false;
  const StepMemory memory = job.predict().memory;
  EXPECT_NEAR(state_bytes(memory), 16.06e9, 0.01e9);
  EXPECT_DOUBLE_EQ(memory.activation_bytes, 16.0 * (1 << 30) / 8);  // 128 KiB for each token
}

TEST(StepMemory, AutoTakesTheFastestSettingThatFits) {
  Job job;
  job.workload.ranks = 8;
  job.topology.network.nic_bytes_per_s = 1e9;
  std::vector<StepPrediction> settings;
  for (const Zero zero : {Zero::kOff, Zero::kOptimizer, Zero::kEverything}) {
    for (const Recompute recompute : {Recompute::kNone, Recompute::kFull}) {
      job.options = {.zero = zero, .recompute = recompute};
      settings.push_back(job.predict());
    }
  }
  job.options = {};
  for (const StepPrediction& limit : settings) {
    job.topology.gpu.memory_bytes = limit.peak_memory_bytes;
    const StepPrediction chosen = job.predict();
    EXPECT_TRUE(chosen.fits);
    for (const StepPrediction& other : settings) {
      EXPECT_TRUE(other.peak_memory_bytes > limit.peak_memory_bytes ||
                  chosen.step_s <= other.step_s);
    }
  }
  job.topology.gpu.memory_bytes = 1e6;
  EXPECT_FALSE(job.predict().fits);
  EXPECT_EQ(setting_flags(job.predict().setting, job.options, true), "--zero 3 --recompute full");
}

TEST(StepMemory, ThePapers13BNeedsRecomputationFrom64KTokens) {
  for (const char* algorithm : {"ring-zigzag", "attn2d-no", "attn2d-o"}) {
    for (const std::int64_t seq : {32 << 10, 64 << 10, 128 << 10}) {
      Job job("13B", "ethernet-a100", 16, seq);
      job.algorithm = algorithm;
      job.options.recompute.reset();
      const StepPrediction step = job.predict();
      EXPECT_TRUE(step.fits) << algorithm << " at " << seq;
      EXPECT_EQ(step.setting.recompute == Recompute::kFull, seq >= 64 << 10)
          << algorithm << " at " << seq;
    }
  }
}

TEST(StepMemory, ThePapersOtherRunsFitWithoutRecomputation) {
  Job small("2.7B", "ethernet-a100", 16, 128 << 10);
  Job large("66B", "ethernet64", 64, 128 << 10);
  Job largest("175B", "ethernet64", 64, 128 << 10);
  EXPECT_FALSE(largest.predict().fits);
  large.model = with_layers(large.model, 8);
  largest.model = with_layers(largest.model, 6);
  for (Job job : {small, large, largest}) {
    job.algorithm = "attn2d-no";
    EXPECT_TRUE(job.predict().fits) << job.model.name;
  }
}

TEST(StepMemory, OnlyLayersWithKeysOfTheirOwnKeepACache) {
  Job job;
  job.workload.training = false;
  job.model.layers[0].attention.reset();
  job.model.layers[1].attention->keys = KeySource::kEarlierLayer;
  job.model.layers[2].attention.reset();
  job.model.layers[2].linear_mixer = {.inputs = 1536, .width = 512, .state = 32};
  EXPECT_DOUBLE_EQ(job.predict().memory.activation_bytes,
                   5 * Job::kSeq * 2 * Job::kHidden * 2 + 512 * 32 * 4);
  job.model.causal = false;
  EXPECT_EQ(job.predict().memory.activation_bytes, 0);
}

}  // namespace
}  // namespace attn2d
