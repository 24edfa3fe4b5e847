// The CPU attention kernels on 4,096 tokens. compare_pytorch.py reads these names.
#include <benchmark/benchmark.h>
#include <fmt/core.h>
#include <sys/mman.h>

#include <cmath>
#include <cstdlib>
#include <cstring>
#include <memory>
#include <random>
#include <vector>

#include "attn2d/kernels/cpu/elements.hpp"
#include "attn2d/kernels/cpu/kernels.hpp"
#include "attn2d/schedule/counters.hpp"

namespace attn2d {
namespace {

constexpr std::int64_t kTokens = 4096;

struct Shape {
  int heads = 8;
  int dim = 128;
  bool causal = true;
  bool cyclic = false;
  DataType type = DataType::kFp32;
  int threads = 1;
};

/// One rank's attention, with everything that a caller has to compute for it.
class Attention {
 public:
  explicit Attention(const Shape& shape)
      : shape_(shape),
        pool_(shape.threads),
        workload_{.heads = shape.heads,
                  .kv_heads = shape.heads,
                  .head_dim = shape.dim,
                  .v_head_dim = shape.dim,
                  .mask = shape.causal ? Mask::causal() : Mask::full()},
        queries_(tokens_of_rank(2)),
        keys_(tokens_of_rank(5)),
        scratch_(allocate(std::max(cpu::forward_scratch_bytes(inputs_, shape.threads),
                                   cpu::backward_scratch_bytes(inputs_, shape.threads)))) {}

  void forward() {
    key_rows_ = visible_key_rows(workload_.mask, queries_, keys_);
    inputs_.key_rows = key_rows_.data();
    cpu::attend({inputs_, o_, lse_}, scratch_, &pool_);
  }

  void backward() {
    const std::vector<RowRange> query_rows = visible_query_rows(workload_.mask, queries_, keys_);
    cpu::row_dot({o_, d_o_, delta_}, &pool_);
    cpu::attend_backward({inputs_, query_rows.data(), d_o_, lse_, delta_, dq_, dk_, dv_}, scratch_,
                         &pool_);
  }

  double flops(Pass pass) const {
    const std::int64_t pairs = count_visible_pairs(workload_.mask, queries_, keys_);
    return attention_flops(workload_, pass, static_cast<double>(pairs * shape_.heads));
  }

 private:
  TokenSet tokens_of_rank(int rank) const {
    constexpr int kRanks = 8;
    return shape_.cyclic ? TokenSet::cyclic(rank, kRanks, kRanks * kTokens)
                         : TokenSet::range({0, kTokens});
  }

  TensorView activations() { return zeros(shape_.type, shape_.dim); }

  /// Zeroed, and on huge pages where the system has them, as attn2drun's memory is.
  std::span<std::byte> allocate(std::size_t bytes) {
    constexpr std::size_t kHugePageBytes = 2 << 20;
    const std::size_t whole_pages = (bytes + kHugePageBytes - 1) / kHugePageBytes * kHugePageBytes;
    void* const start =
        memory_.emplace_back(std::aligned_alloc(kHugePageBytes, whole_pages), std::free).get();
    if (start == nullptr) throw std::bad_alloc();
    madvise(start, whole_pages, MADV_HUGEPAGE);
    return {static_cast<std::byte*>(std::memset(start, 0, whole_pages)), bytes};
  }

  TensorView zeros(DataType type, int dim) {
    TensorView view{.type = type, .rows = kTokens, .heads = shape_.heads, .dim = dim};

    view.data = allocate(view.elements() * element_bytes(type)).data();
    return view;
  }

  /// Uniform, with unit variance.
  TensorView random_activations() {
    const TensorView view = activations();
    std::vector<float> values(view.elements());
    for (float& value : values)
      value = static_cast<float>(random_() >> 40) * 0x1p-24F * 3.46F - 1.73F;
    cpu::from_floats(values.data(), view.elements(), view.type, view.data);
    return view;
  }

  Shape shape_;
  cpu::ThreadPool pool_;
  Workload workload_;
  TokenSet queries_, keys_;
  std::linear_congruential_engine<std::uint64_t, 6364136223846793005, 1, 0> random_;
  std::vector<std::shared_ptr<void>> memory_;
  AttentionInputs inputs_{random_activations(), random_activations(), random_activations(), 1,
                          1 / std::sqrt(static_cast<float>(shape_.dim))};
  TensorView o_ = activations(), d_o_ = random_activations(), dq_ = activations(),
             dk_ = activations(), dv_ = activations();
  TensorView lse_ = zeros(DataType::kFp32, 1), delta_ = zeros(DataType::kFp32, 1);
  std::vector<RowRange> key_rows_;
  std::span<std::byte> scratch_;
};

void time_attention(benchmark::State& state, const Shape& shape, bool training) {
  Attention attention(shape);
  while (state.KeepRunning()) {
    attention.forward();
    if (training) attention.backward();
  }
  const double flops =
      attention.flops(Pass::kForward) + (training ? attention.flops(Pass::kBackward) : 0);
  state.counters["flops"] = {flops, benchmark::Counter::kIsIterationInvariantRate};
}

bool register_shapes() {
  for (const Shape& shape : {Shape{},
                             {.dim = 64},
                             {.causal = false},
                             {.dim = 64, .causal = false},
                             {.cyclic = true},
                             {.type = DataType::kBf16},
                             {.threads = 2},
                             {.heads = 1},
                             {.heads = 1, .threads = 2}}) {
    for (const bool training : {false, true}) {
      const std::string name =
          fmt::format("{}/{}/{}x{}/{}/{}/threads:{}", training ? "train" : "forward",
                      shape.causal ? "causal" : "full", shape.heads, shape.dim, name_of(shape.type),
                      shape.cyclic ? "cyclic" : "contiguous", shape.threads);
      benchmark::RegisterBenchmark(name.c_str(), time_attention, shape, training)
          ->UseRealTime()
          ->Unit(benchmark::kMillisecond);
    }
  }
  return true;
}

[[maybe_unused]] const bool kRegistered = register_shapes();

}  // namespace
}  // namespace attn2d
