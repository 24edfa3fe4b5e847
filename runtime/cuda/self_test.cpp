#include "attn2d/runtime/cuda/self_test.hpp"

#include <cmath>
#include <map>
#include <vector>

#include "attn2d/kernels/cpu/elements.hpp"
#include "attn2d/runtime/cpu/cpu_backend.hpp"
#include "attn2d/runtime/execute/executor.hpp"
#include "attn2d/runtime/transport/thread_world.hpp"
#include "attn2d/schedule/builder.hpp"

namespace attn2d::cuda {
namespace {

constexpr std::int64_t kTrialTokens = 371;
constexpr std::int64_t kFirstTrialQuery = 101;

/// Our kernels get a window, so that each meets hidden, partial and full tiles and ragged edges.
/// cuDNN gets several sequences and kv heads, so that every stride counts.
Workload trial_workload(const Workload& real, bool with_cudnn) {
  const int copies = with_cudnn ? 2 : 1;
  Workload trial{.seq = kTrialTokens,
                 .batch = copies,
                 .heads = 2 * copies,
                 .kv_heads = copies,
                 .head_dim = real.head_dim,
                 .v_head_dim = real.v_head_dim,
                 .type = real.type};
  trial.mask = with_cudnn ? Mask::causal() : Mask::causal().with_window(200);
  return trial;
}

/// As stock calls, cuDNN's are a single key, a full rectangle, and triangles on every second key.
std::vector<TokenSet> trial_key_blocks(bool with_cudnn) {
  if (!with_cudnn)
    return {TokenSet::cyclic(0, 2, kTrialTokens), TokenSet::cyclic(1, 2, kTrialTokens)};
  return {TokenSet::range({0, 1}), TokenSet::range({1, kFirstTrialQuery - 1}),
          TokenSet::range({kFirstTrialQuery - 1, kTrialTokens})};
}

/// Every second token is a query.
Program trial_program(const Workload& workload, const std::vector<TokenSet>& key_blocks) {
  using enum Tensor;
  ProgramBuilder b(std::make_shared<Workload>(workload), 0, workload.type);
  const Shard queries = b.with_all_heads(TokenSet::cyclic(kFirstTrialQuery, 2, kTrialTokens));
  const Inputs home = b.own(queries, b.with_all_heads(TokenSet::range({0, kTrialTokens})));
  const Block result = b.allocate({kO, kLse}, queries, DataType::kFp32);
  std::vector<Block> blocks;
  for (const TokenSet& keys : key_blocks) {
    const Block& kv = blocks.emplace_back(b.allocate_like(home.kv, b.with_all_heads(keys)));
    const Block partial = b.allocate({kO, kLse}, queries, workload.type);
    b.copy(home.kv, kv);
    b.attend(home.q, kv, partial);
    blocks.size() == 1 ? b.copy(partial, result) : b.merge(partial, result);
  }

  b.begin_backward();
  // With a copy of delta, O is not at hand, so a stock plan has to make one.
  const Block sent_delta = b.allocate({kDelta}, queries, DataType::kFp32);
  b.copy(b.with_delta(home.q + result + home.d_o), sent_delta);
  const Block gradients = b.allocate({kDQ}, queries, DataType::kFp32) +
                          b.allocate({kDK, kDV}, home.kv.shard(), workload.type);
  b.clear(gradients);
  for (const Block& kv : blocks) {
    const Block partial = b.allocate({kDQ}, queries, workload.type) +
                          b.allocate({kDK, kDV}, kv.shard(), workload.type);
    b.attend_backward(home.q + result + home.d_o + sent_delta, kv, partial, partial);
    b.add(partial, gradients);
  }
  Program program = b.finish();
  program.outputs = (result + gradients).buffers();  // not rounded, as b.output would
  return program;
}

using TrialResults = std::map<Tensor, std::vector<float>>;

TrialResults run_trial(Device& device, Transport& transport, const Workload& workload,
                       const Program& program, const lowered::Target& target) {
  const lowered::RankPlan plan = lowered::lower(program, workload, target);
  // No memory is reused, so that whatever a kernel fails to write stays NaN.
  lowered::Arena arena;
  for (const lowered::Allocation& allocation : plan.allocations) {
    arena.offsets.push_back(arena.bytes);
    arena.bytes += allocation.bytes();
  }
  Executor executor(device, program, workload, plan, arena,
                    {.scale = 1 / std::sqrt(workload.head_dim), .poison = true});
  executor.load_inputs(seeded_inputs(0));
  TrialResults results;
  for (const Pass pass : {Pass::kForward, Pass::kBackward}) {
    executor.run(pass, transport);
    for (const auto& [buffer, data] : executor.outputs_after(pass)) {
      std::vector<std::byte> bytes(buffer.bytes());
      device.download(bytes.data(), data, buffer.bytes());
      std::vector<float>& values = results[buffer.tensor];
      values.resize(buffer.elements());
      cpu::to_floats(bytes.data(), buffer.type, buffer.elements(), values.data());
    }
  }
  return results;
}

TrialResults trial_on_cpu(const Workload& workload, const Program& program) {
  constexpr double kNeverWaitsS = 1;  // a world of one has nobody to wait for
  TrialResults results;
  run_on_threads(1, kNeverWaitsS, [&](World& world) {
    const Backend cpu = cpu_backend().create(world, {});
    results = run_trial(*cpu.device, *cpu.transport, workload, program, {});
  });
  return results;
}

/// For a program without transfers, which waits for no other rank.
class LoneTransport final : public Transport {
 public:
  explicit LoneTransport(const Streams& streams) : streams_(streams) {}

  void exchange(const StreamGroup& /*where*/, std::span<const Message> /*sends*/,
                std::span<const Message> /*receives*/) override {}
  void line_up() override {}
  void finish() override { check(streams_.synchronize(), "testing its kernels"); }

 private:
  const Streams& streams_;
};

/// The norm of the difference over the norm of `expected`; NaN if any value is.
double relative_distance(const std::vector<float>& found, const std::vector<float>& expected) {
  double difference = 0;
  double norm = 0;
  for (std::size_t i = 0; i < expected.size(); ++i) {
    difference += std::pow(found[i] - expected[i], 2);
    norm += std::pow(expected[i], 2);
  }
  return std::sqrt(difference / norm);
}

}  // namespace

void SelfTest::require_pass(Device& device, const Streams& streams, const Workload& workload,
                            bool with_cudnn) {
  const std::tuple subject(streams.gpu(), workload.type, workload.head_dim, workload.v_head_dim,
                           with_cudnn);
  if (const std::lock_guard lock(mutex_); passed_.contains(subject)) return;

  const Workload trial = trial_workload(workload, with_cudnn);
  const Program program = trial_program(trial, trial_key_blocks(with_cudnn));
  const TrialResults expected = trial_on_cpu(trial, program);
  lowered::Target target;
  if (with_cudnn) target.stock = kVarlenKernels;
  LoneTransport transport(streams);
  // Four times the type's unit roundoff: the GPU rounds the weights to it, and the CPU does not.
  const double tolerance = workload.type == DataType::kBf16 ? 0x1p-6 : 0x1p-9;
  std::string faults;
  for (const auto& [tensor, found] : run_trial(device, transport, trial, program, target)) {
    const double distance = relative_distance(found, expected.at(tensor));
    if (!(distance <= tolerance))
      faults += fmt::format("{} by {:.2g}, ", name_of(tensor), distance);
  }
  if (!faults.empty()) {
    throw RunError(fmt::format(
        "{} failed the self-test on the {} ({}, head sizes {} and {}). Results differ from the "
        "CPU's, as a share of their norm: {}where {:.2g} is allowed. Nothing was timed{}",
        with_cudnn ? "cuDNN" : "the CUDA kernels", device.name(), name_of(workload.type),
        workload.head_dim, workload.v_head_dim, faults, tolerance,
        with_cudnn ? "; --kernels attn2d does without cuDNN" : ""));
  }
  const std::lock_guard lock(mutex_);
  passed_.insert(subject);
}

}  // namespace attn2d::cuda
