#include "attn2d/runtime/cuda/self_test.hpp"

#include <cmath>
#include <functional>
#include <optional>
#include <random>
#include <utility>
#include <vector>

#include "attn2d/kernels/cpu/elements.hpp"
#include "attn2d/runtime/cpu/cpu_backend.hpp"
#include "attn2d/runtime/transport/thread_world.hpp"

namespace attn2d::cuda {
namespace {

struct TrialResult {
  const char* name;
  std::vector<float> values;
};

/// The same inputs and kernels on any device. With every second token as a query, a window and two
/// heads to a kv head, each attention kernel meets hidden, partial and full tiles and ragged edges.
class Trial {
 public:
  Trial(Device& device, const Workload& workload) : device_(device), workload_(workload) {}

  std::vector<TrialResult> run(const std::function<void()>& finish) {
    const BackwardArguments gradients = make_arguments();
    const TensorView o = random_tensor(kQueries, kHeads, workload_.v_head_dim);
    add_attention(gradients, o);
    add_merge(o, gradients.lse);
    // Moves have one kernel for packets of elements and another for single ones.
    add_moves(gradients.inputs.q);
    add_moves(gradients.delta);

    for (const Kernel& kernel : kernels_) device_.prepare(Stream::kCompute, kernel);
    for (const Kernel& kernel : kernels_) device_.launch(Stream::kCompute, kernel);
    finish();
    std::vector<TrialResult> results;
    results.reserve(outputs_.size());
    for (const auto& [name, view] : outputs_) results.push_back({name, downloaded(view)});
    return results;
  }

 private:
  static constexpr int kQueries = 135;
  static constexpr int kKeys = 2 * kQueries + 1;
  static constexpr int kHeads = 2;
  static constexpr int kWindow = 200;

  template <typename Value>
  Value* uploaded(const std::vector<Value>& values) {
    const std::int64_t bytes = values.size() * sizeof(Value);
    void* const address = memory_.emplace_back(device_.allocate(bytes)).get();
    device_.upload(address, values.data(), bytes);
    return static_cast<Value*>(address);
  }

  /// Results start as random numbers too, so that one that is never written shows.
  TensorView random_tensor(int rows, int heads, int dim, std::optional<DataType> type = {}) {
    TensorView view{nullptr, type.value_or(workload_.type), rows, 1, 0, heads, dim};
    std::normal_distribution<float> normal;
    std::vector<float> values(view.elements());
    for (float& value : values) value = normal(random_);
    std::vector<std::byte> bytes(values.size() * element_bytes(view.type));
    cpu::from_floats(values.data(), view.elements(), view.type, bytes.data());
    view.data = uploaded(bytes);
    return view;
  }

  BackwardArguments make_arguments() {
    const Mask mask = Mask::causal().with_window(kWindow);
    const TokenSet keys = TokenSet::range({0, kKeys});
    const int dim = workload_.head_dim;
    const int v_dim = workload_.v_head_dim;
    return {.inputs = {.q = random_tensor(kQueries, kHeads, dim),
                       .k = random_tensor(kKeys, 1, dim),
                       .v = random_tensor(kKeys, 1, v_dim),
                       .group_size = kHeads,
                       .scale = 1 / std::sqrt(static_cast<float>(dim)),
                       .key_rows = uploaded(visible_key_rows(mask, queries_, keys))},
            .query_rows = uploaded(visible_query_rows(mask, queries_, keys)),
            .d_o = random_tensor(kQueries, kHeads, v_dim),
            .lse = random_tensor(kQueries, kHeads, 1, DataType::kFp32),
            .delta = random_tensor(kQueries, kHeads, 1, DataType::kFp32),
            .dq = random_tensor(kQueries, kHeads, dim),
            .dk = random_tensor(kKeys, 1, dim, DataType::kFp32),
            .dv = random_tensor(kKeys, 1, v_dim)};
  }

  void add_attention(const BackwardArguments& gradients, const TensorView& o) {
    kernels_.insert(kernels_.end(),
                    {ForwardArguments{gradients.inputs, o, gradients.lse},
                     RowDotArguments{o, gradients.d_o, gradients.delta}, gradients});
    outputs_.insert(outputs_.end(), {{"O", o},
                                     {"log-sum-exp", gradients.lse},
                                     {"the row dot", gradients.delta},
                                     {"dQ", gradients.dq},
                                     {"dK", gradients.dk},
                                     {"dV", gradients.dv}});
  }

  void add_merge(const TensorView& o, const TensorView& lse) {
    const TensorView to_o = random_tensor(kQueries, kHeads, o.dim, DataType::kFp32);
    const TensorView to_lse = random_tensor(kQueries, kHeads, 1, DataType::kFp32);
    kernels_.emplace_back(MergeArguments{o, lse, to_o, to_lse, {kQueries}});
    outputs_.insert(outputs_.end(), {{"a merged O", to_o}, {"a merged log-sum-exp", to_lse}});
  }

  void add_moves(const TensorView& source) {
    const TensorView sum = random_tensor(kQueries, kHeads, source.dim);
    const TensorView packed = random_tensor(kKeys, 1, source.dim, DataType::kFp32);
    const RowPairs spread{.count = kQueries, .to_rows = uploaded(queries_.positions())};
    kernels_.insert(kernels_.end(), {AccumulateKernel{{source, sum, {kQueries}}},
                                     FillKernel{packed, 1}, CopyKernel{{source, packed, spread}}});
    outputs_.insert(outputs_.end(), {{"a sum", sum}, {"a filled and packed tensor", packed}});
  }

  std::vector<float> downloaded(const TensorView& view) {
    std::vector<std::byte> bytes(view.elements() * element_bytes(view.type));
    device_.download(bytes.data(), view.data, std::ssize(bytes));
    std::vector<float> values(view.elements());
    cpu::to_floats(bytes.data(), view.type, view.elements(), values.data());
    return values;
  }

  Device& device_;
  const Workload& workload_;
  const TokenSet queries_ = TokenSet::cyclic(1, 2, kKeys);
  std::mt19937 random_;
  std::vector<DeviceMemory> memory_;
  std::vector<Kernel> kernels_;
  std::vector<std::pair<const char*, TensorView>> outputs_;
};

std::vector<TrialResult> trial_on_cpu(const Workload& workload) {
  constexpr double kNeverWaitsS = 1;  // a world of one has nobody to wait for
  std::vector<TrialResult> results;
  run_on_threads(1, kNeverWaitsS, [&](World& world) {
    const Backend cpu = cpu_backend().create(world, {});
    results = Trial(*cpu.device, workload).run([&] { cpu.transport->finish(); });
  });
  return results;
}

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

void SelfTest::require_pass(Device& device, const Streams& streams, const Workload& workload) {
  const std::tuple subject(streams.gpu(), workload.type, workload.head_dim, workload.v_head_dim);
  if (const std::lock_guard lock(mutex_); passed_.contains(subject)) return;

  const std::vector<TrialResult> expected = trial_on_cpu(workload);
  const std::vector<TrialResult> found =
      Trial(device, workload).run([&] { check(streams.synchronize(), "testing its kernels"); });
  // Four times the type's unit roundoff: the GPU rounds the weights to it, and the CPU does not.
  const double tolerance = workload.type == DataType::kBf16 ? 0x1p-6 : 0x1p-9;
  for (std::size_t i = 0; i < found.size(); ++i) {
    const double distance = relative_distance(found[i].values, expected[i].values);
    if (distance <= tolerance) continue;
    throw RunError(fmt::format(
        "the CUDA kernels failed their self-test on the {} ({}, head sizes {} and {}): {} differs "
        "from the CPU's by {:.2g} of its norm, and {:.2g} is allowed; nothing was timed",
        device.name(), name_of(workload.type), workload.head_dim, workload.v_head_dim,
        found[i].name, distance, tolerance));
  }
  const std::lock_guard lock(mutex_);
  passed_.insert(subject);
}

}  // namespace attn2d::cuda
