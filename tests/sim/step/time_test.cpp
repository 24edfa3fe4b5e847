#include <gmock/gmock.h>

#include "attn2d/support/errors.hpp"
#include "sim/step/job.hpp"

namespace attn2d {
namespace {

using testing::Contains;
using testing::HasSubstr;
using testing::ThrowsMessage;

auto close_to(double expected) { return testing::DoubleNear(expected, 1e-3 * expected); }

// One sequence through all layers on one GPU. The backward pass takes twice the forward pass in
// GEMMs, and 2.5 times in attention.
constexpr double kForwardGemmS = 2 * Job::kParameters * Job::kSeq / Job::kPeakFlopsPerS;
constexpr double kForwardAttentionS =
    Job::kLayers * 4 * Job::kSeq * Job::kSeq * Job::kHidden / Job::kPeakFlopsPerS;
constexpr double kForwardS = kForwardGemmS + kForwardAttentionS;
constexpr double kStepS = 3 * kForwardGemmS + 3.5 * kForwardAttentionS;
constexpr double kActivationBytes = 2 * Job::kSeq * Job::kHidden;

TEST(StepTime, FreeLinksDivideTheFlopsAmongTheGpus) {
  for (const char* algorithm :
       {"ring-zigzag", "attn2d-no", "ulysses", "megatron-tp", "megatron-sp"}) {
    SCOPED_TRACE(algorithm);
    Job job;
    job.algorithm = algorithm;
    job.workload.ranks = 4;
    job.workload.batch = 12;
    job.options.data_parallel = 2;
    job.options.micro_batch = 3;
    const StepPrediction step = job.predict();
    EXPECT_EQ(step.gpus, 8);
    EXPECT_EQ(step.micro_batches, 2);
    EXPECT_THAT(step.step_s, close_to(12 * kStepS / 8));
    EXPECT_THAT(step.tokens_per_s, close_to(8 * Job::kSeq / kStepS));
    EXPECT_THAT(step.mfu, close_to(3 * kForwardS / kStepS));
    EXPECT_THAT(compute_only_attention_s(job.workload, job.topology),
                close_to(12 * 3.5 * kForwardAttentionS / Job::kLayers / 4));
    EXPECT_THAT(compute_only_step_s(job.model, job.workload, job.options, job.topology),
                close_to(step.step_s));
  }
}

TEST(StepTime, RecomputationAddsOneForwardPassAndPrefillIsOne) {
  Job job;
  job.options.recompute = Recompute::kFull;
  EXPECT_THAT(job.predict().step_s, close_to(kStepS + kForwardS));
  job.workload.training = false;
  EXPECT_THAT(job.predict().step_s, close_to(kForwardS));
  EXPECT_THAT(job.predict().mfu, close_to(1));
}

TEST(StepTime, LogitsAreForEveryTokenOnlyInTraining) {
  Job job;
  job.model.vocabulary = 50'000;
  const double logits_s = 2 * Job::kSeq * Job::kHidden * 50'000 / Job::kPeakFlopsPerS;
  EXPECT_THAT(job.predict().step_s, close_to(kStepS + 3 * logits_s));
  job.workload.training = false;
  EXPECT_THAT(job.predict().step_s, close_to(kForwardS));
}

TEST(StepTime, APipelineTakesMicroBatchesPlusStagesLessOneTurns) {
  Job job;
  job.workload.batch = 6;
  job.options.pipeline_parallel = 4;
  job.topology.network.nic_bytes_per_s = 1e8;
  const double turn_s = kStepS / 4 + 2 * kActivationBytes / 1e8;
  const StepPrediction step = job.predict();
  EXPECT_THAT(step.step_s, close_to((6 + 4 - 1) * turn_s));
  EXPECT_THAT(step.times.bubble_s, close_to(3 * turn_s));
}

TEST(StepTime, TheLongestStageSetsThePace) {
  Job job;
  job.workload.batch = 10;
  job.options.pipeline_parallel = 3;  // 3, 3 and 2 layers
  EXPECT_THAT(job.predict().step_s, close_to(kStepS + 9 * kStepS * 3 / 8));
}

TEST(StepTime, SlowLinksShowEachZeroStagesTraffic) {
  Job job;
  job.workload.batch = 4 * 5;
  job.options.data_parallel = 4;
  job.topology.network.nic_bytes_per_s = 1e2;  // so slow that what compute hides is nothing
  const double gather_s = 2 * Job::kParameters * 3 / 4 / 1e2;
  for (const Engine engine : {Engine::kAnalytic, Engine::kExact}) {
    job.engine = engine;
    for (const auto& [zero, gathers] : {std::pair{Zero::kOff, 2}, std::pair{Zero::kOptimizer, 2},
                                        std::pair{Zero::kEverything, 3 * 5}}) {
      job.options.zero = zero;
      EXPECT_THAT(job.predict().times.weight_comm_s, close_to(gathers * gather_s));
    }
  }
}

TEST(StepTime, FastLinksHideTheWeightsOfAllLayersButOne) {
  Job job;
  job.workload.batch = job.options.data_parallel = 4;
  job.topology.network.nic_bytes_per_s = 1e10;
  EXPECT_THAT(job.predict().times.weight_comm_s,
              close_to(2 * 2 * Job::kLayerParameters * 3 / 4 / 1e10));
}

TEST(StepTime, MegatronAsAScheduleCostsWhatTensorParallelismDoes) {
  Job job;
  job.topology.network.nic_bytes_per_s = 1e8;
  job.options.tensor_parallel = 4;
  // Two all-reduces in each pass of a layer, and one for the embedding and the logits together.
  const double comm_s = 2 * (2 * Job::kLayers + 1) * 2 * kActivationBytes * 3 / 4 / 1e8;
  EXPECT_THAT(job.predict().step_s, close_to(kStepS / 4 + comm_s));

  job.algorithm = "megatron-sp";
  EXPECT_THROW(job.predict(), Infeasible);
  job.options.tensor_parallel = 1;
  job.workload.ranks = 4;
  EXPECT_THAT(job.predict().step_s, close_to(kStepS / 4 + comm_s));
  job.algorithm = "megatron-tp";
  EXPECT_THAT(job.predict().step_s, close_to(kStepS / 4 + comm_s));
}

TEST(StepTime, TensorGroupsShareANodesNic) {
  Job job;
  job.workload.ranks = 4;
  job.options.tensor_parallel = job.topology.node.gpus = 2;
  job.topology.node.nvlink_bytes_per_s = job.topology.node.pcie_bytes_per_s = 1e21;
  job.topology.network.nic_bytes_per_s = 1e3;
  // Each of two rings sends 6 (P - 1) blocks of half the heads.
  const double ring_s = Job::kLayers * 6 * 3 * (kActivationBytes / 4 / 2) / 1e3;
  EXPECT_THAT(job.predict().times.attention_s, close_to(2 * ring_s));
  job.topology.network.nics = 2;
  EXPECT_THAT(job.predict().times.attention_s, close_to(ring_s));
}

TEST(StepTime, EachLayerPaysForItsOwnWindow) {
  Job job;
  for (int layer = 0; layer < 6; ++layer) job.model.layers[layer].attention->window = 100;
  const double share_seen = (199 * Job::kSeq - 99 * 100) / (Job::kSeq * Job::kSeq);
  EXPECT_THAT(job.predict().times.attention_s,
              close_to(3.5 * kForwardAttentionS * (2 + 6 * share_seen) / 8));
  EXPECT_THAT(step_assumptions(job.model, job.workload, job.options),
              Contains(HasSubstr("6 of the 8 layers")));
}

TEST(StepTime, EachLayerPaysForItsOwnHeads) {
  Job job;
  job.model.layers[0].attention->shape = {
      .heads = 6, .kv_heads = 2, .head_dim = 256, .v_head_dim = 256};
  EXPECT_THAT(job.predict().times.attention_s, close_to(3.5 * kForwardAttentionS * (7 + 3) / 8));
  EXPECT_THAT(step_assumptions(job.model, job.workload, job.options),
              Contains(HasSubstr("1 of the 8 layers have other heads")));
  job.options.tensor_parallel = 4;
  EXPECT_THAT([&] { job.predict(); }, ThrowsMessage<InputError>(HasSubstr("divide the 6 heads")));
}

TEST(StepTime, AHybridRunsAttentionOnlyWhereItIs) {
  Job job;
  for (int layer = 0; layer < 6; ++layer) {
    job.model.layers[layer].attention.reset();
    // As many weights as the attention that it replaces.
    job.model.layers[layer].linear_mixer = {.inputs = 1536, .width = 512, .state = 32};
  }
  const StepTimes times = job.predict().times;
  EXPECT_THAT(times.attention_s, close_to(3.5 * kForwardAttentionS * 2 / 8));
  const double scans_s = 6 * 2 * Job::kSeq * 512 * (2 * 32 + 64) / Job::kPeakFlopsPerS;
  EXPECT_THAT(times.gemm_s, close_to(3 * (kForwardGemmS + scans_s)));
}

TEST(StepTime, ARingExpandsTheLatentOnEveryRank) {
  Job job;
  job.workload.ranks = 4;
  job.model.shape.latent = {.rank = 256, .rotary = 16};
  for (Layer& layer : job.model.layers) layer.attention->shape = job.model.shape;
  job.workload = with_attention(job.workload, job.model.shape, 0);
  const StepTimes latent = job.predict().times;
  job.options.sends_latent = false;
  const StepTimes expanded = job.predict().times;

  const double product_s = Job::kLayers * 2 * Job::kSeq * 256 * 8 * (48 + 64) / Job::kPeakFlopsPerS;
  EXPECT_THAT(latent.attention_s - expanded.attention_s, close_to(4 * product_s));
  EXPECT_THAT(expanded.gemm_s - latent.gemm_s, close_to(3 * product_s / 4));
}

TEST(StepTime, TopKAttentionCostsItsIndexAndItsSelection) {
  Job job;
  job.workload.ranks = 4;
  for (Layer& layer : job.model.layers) layer.attention->shape.sparsity = {64, 2, 32};
  const double index_s = Job::kLayers * 2 * Job::kSeq * Job::kSeq * 2 * 32 / Job::kPeakFlopsPerS;
  EXPECT_THAT(job.predict().times.attention_s,
              close_to((index_s + 3.5 * kForwardAttentionS * 64 / Job::kSeq) / 4));
}

TEST(StepTime, ARecurrentLayerWaitsForItsAllToAlls) {
  Job job;
  job.workload.ranks = 4;
  job.topology.network.nic_bytes_per_s = 1e9;
  job.options.recurrent_ways = {recurrent::Way::kHeads};
  job.model.layers[0].linear_mixer = {1536, 512, 32, {recurrent::Rule::kMamba2, 8, 8, 32, 64}};
  constexpr double kTokenBytes = 8 * ((2 * 32 + 2 * 64) * 2 + 4);
  EXPECT_THAT(job.predict().times.mixer_comm_s,
              close_to(2 * Job::kSeq / 4 * kTokenBytes * 3 / 4 / 1e9));
}

TEST(StepTime, ATableCostsMemoryButNoProduct) {
  Job job;
  const double plain_bytes = job.predict().memory.weight_bytes;
  job.model.layers[0].other_weights = {{.inputs = 1000, .outputs = 500, .active = 0}};
  EXPECT_THAT(job.predict().times.gemm_s, close_to(3 * kForwardGemmS));
  EXPECT_THAT(job.predict().memory.weight_bytes, close_to(plain_bytes + 2 * 1000 * 500));
}

TEST(StepTime, ATokenPaysOnlyForItsExperts) {
  Job job;
  for (Layer& layer : job.model.layers) {
    layer.mlp = {.experts = {.count = 16, .active = 2, .width = layer.mlp.width / 2}};
  }
  const double router_share = Job::kHidden * 16 / Job::kLayerParameters;
  EXPECT_THAT(job.predict().times.gemm_s, close_to(3 * kForwardGemmS * (1 + router_share)));
}

TEST(StepTime, AStragglerSlowsTheWholeStep) {
  Job job;
  job.topology.stragglers = {{.gpu = 0, .slowdown = 1.5}};
  EXPECT_THAT(job.predict().step_s, close_to(1.5 * kStepS));
}

TEST(StepOptions, ImpossibleLayoutsNameTheirFlag) {
  const auto with = [](auto change) {
    StepOptions options;
    change(options);
    return [options] {
      Job job;
      job.options = options;
      job.predict();
    };
  };
  const auto refused = [](const char* words) {
    return ThrowsMessage<InputError>(HasSubstr(words));
  };
  EXPECT_THAT(with([](StepOptions& o) { o.tensor_parallel = 3; }),
              refused("--tp 3 does not divide"));
  EXPECT_THAT(with([](StepOptions& o) { o.pipeline_parallel = 9; }),
              refused("--pp 9 is more stages"));
  EXPECT_THAT(with([](StepOptions& o) { o.data_parallel = 2; }), refused("multiple of --dp 2"));
  EXPECT_THAT(with([](StepOptions& o) { o.micro_batch = 2; }), refused("--micro-batch 2"));
  EXPECT_THAT(with([](StepOptions& o) { o.data_parallel = 1 << 30; }), refused("limit"));
}

}  // namespace
}  // namespace attn2d
