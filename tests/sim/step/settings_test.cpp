// Each setting of a real job, on the ideal hardware of Job.
#include <gmock/gmock.h>

#include "attn2d/support/errors.hpp"
#include "sim/step/job.hpp"

namespace attn2d {
namespace {

auto within_a_percent_of(double expected) { return testing::DoubleNear(expected, 0.01 * expected); }

TEST(StepSettings, InterleavingDividesTheBubble) {
  Job job;
  job.workload.batch = 8;
  job.options.pipeline_parallel = 4;
  const StepPrediction plain = job.predict();
  job.options.virtual_stages = 2;
  const StepPrediction interleaved = job.predict();
  EXPECT_THAT(interleaved.times.bubble_s, within_a_percent_of(plain.times.bubble_s / 2));
  // Korthikanti et al.: 1 + (p - 1) / (p m) times the activations.
  EXPECT_THAT(interleaved.memory.activation_bytes,
              within_a_percent_of(plain.memory.activation_bytes * (1 + 3.0 / 8)));
}

TEST(StepSettings, Fp8SpeedsUpTheGemmsAndNeedsAGpuThatHasIt) {
  Job job;
  const StepPrediction plain = job.predict();
  job.options.fp8 = true;
  job.topology.gpu.fp8_speedup = 2;
  EXPECT_THAT(job.predict().times.gemm_s, within_a_percent_of(plain.times.gemm_s / 2));
  EXPECT_EQ(job.predict().times.attention_s, plain.times.attention_s);
  job.topology.gpu.fp8_speedup = 0;
  EXPECT_THROW(job.predict(), InputError);
}

TEST(StepSettings, Zero2ShardsFp32GradientsButNoWeights) {
  Job job;
  job.workload.ranks = 4;
  job.options.zero = Zero::kGradients;
  job.options.fp32_gradients = true;
  const StepMemory memory = job.predict().memory;
  EXPECT_THAT(memory.gradient_bytes, within_a_percent_of(4 * Job::kParameters / 4));
  EXPECT_THAT(memory.weight_bytes, within_a_percent_of(2 * Job::kParameters));
}

TEST(StepSettings, RecomputingSomeLayersCostsTheirShare) {
  Job job;
  job.options.recompute = Recompute::kFull;
  const double full_s = job.predict().times.recompute_s;
  job.options.recompute.reset();
  job.options.recomputed_layers = 2;
  EXPECT_THAT(job.predict().times.recompute_s, within_a_percent_of(full_s * 2 / Job::kLayers));
}

TEST(StepSettings, AnOffloadedOptimizerPaysForTheLinkToTheHost) {
  Job job;
  job.topology.host.link_bytes_per_s = 1e9;
  job.options.offload = Offload{.optimizer = true};
  const StepPrediction step = job.predict();
  EXPECT_EQ(step.memory.optimizer_bytes, 0);
  EXPECT_THAT(step.memory.offloaded_bytes, within_a_percent_of(12 * Job::kParameters));
  EXPECT_THAT(step.times.offload_s, within_a_percent_of(4 * Job::kParameters / 1e9));
}

TEST(StepSettings, AHostHoldsWhatAllItsGpusOffload) {
  Job job;
  job.topology.node.gpus = 3;
  job.topology.node.nvlink_bytes_per_s = 1e21;
  job.workload.batch = 8;
  job.options.pipeline_parallel = 4;
  job.options.recompute = Recompute::kFull;
  job.options.offload = Offload{.activations = true};
  // The first node's stages hold 4, 3 and 2 micro-batches of two layers' inputs.
  const double bytes = (4 + 3 + 2) * 2 * Job::kSeq * Job::kHidden * 2;
  EXPECT_DOUBLE_EQ(job.predict().memory.host_bytes, bytes);
  for (const double room : {0.99, 1.01}) {
    job.topology.node.host_memory_bytes = room * bytes;
    EXPECT_EQ(job.predict().fits, room > 1);
  }
}

TEST(StepSettings, ATiledLossLeavesTheMlpAlone) {
  Job job;
  job.model.vocabulary = 50'000;
  const StepPrediction plain = job.predict();
  job.options.tiled_loss = true;
  const StepPrediction loss = job.predict();
  EXPECT_LT(loss.memory.transient_bytes, 0.51 * plain.memory.transient_bytes);
  EXPECT_EQ(loss.memory.activation_bytes, plain.memory.activation_bytes);
  EXPECT_EQ(loss.step_s, plain.step_s);

  job.options.tiled_loss = false;
  job.options.tiled_mlp = true;
  const StepPrediction mlp = job.predict();
  EXPECT_EQ(mlp.memory.transient_bytes, plain.memory.transient_bytes);
  // Its two inner results are 16 of a layer's 32 bytes for each token and hidden unit.
  EXPECT_THAT(mlp.memory.activation_bytes, within_a_percent_of(plain.memory.activation_bytes / 2));
  const double mlp_forward_s = 2 * (2.0 / 3) * Job::kParameters * Job::kSeq / Job::kPeakFlopsPerS;
  EXPECT_THAT(mlp.step_s - plain.step_s, within_a_percent_of(mlp_forward_s));
}

TEST(StepSettings, ExpertsTokensCrossTheNetworkFourTimes) {
  Job job;
  for (Layer& layer : job.model.layers) {
    layer.mlp = {};
    layer.mlp.experts.count = 8;
    layer.mlp.experts.active = 2;
    layer.mlp.experts.width = 256;
  }
  job.topology.network.nic_bytes_per_s = 1e9;
  job.workload.batch = job.options.data_parallel = 4;
  job.options.expert_parallel = 4;
  const double sent_bytes = 0.75 * Job::kSeq * 2 * Job::kHidden * 2;
  EXPECT_THAT(job.predict().times.expert_comm_s,
              within_a_percent_of(Job::kLayers * 4 * sent_bytes / 1e9));
}

TEST(StepSettings, MemoryNearTheLimitIsTight) {
  Job job;
  const double peak_bytes = job.predict().peak_memory_bytes;
  for (const double room : {1.02, 1.2}) {
    job.topology.gpu.memory_bytes = room * peak_bytes;
    EXPECT_TRUE(job.predict().fits);
    EXPECT_EQ(job.predict().tight, room < 1.05);
  }
}

}  // namespace
}  // namespace attn2d
