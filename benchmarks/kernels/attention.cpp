// The CPU attention kernels on 4,096 tokens, and one query on a cache of 128K. compare_pytorch.py
// reads these names.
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
constexpr std::int64_t kCachedTokens = 1 << 17;

struct Shape {
  int heads = 8;
  int dim = 128;
  bool causal = true;
  bool cyclic = false;
  DataType type = DataType::kFp32;
  int threads = 1;
  bool decodes = false;
  int group_size = 1;
};

/// One rank's attention, with everything that a caller has to compute for it.
class Attention {
 public:
  explicit Attention(const Shape& shape)
      : shape_(shape),
        pool_(shape.threads),
        workload_{.heads = shape.heads,
                  .kv_heads = shape.heads / shape.group_size,
                  .head_dim = shape.dim,
                  .v_head_dim = shape.dim,
                  .mask = shape.causal ? Mask::causal() : Mask::full()},
        queries_(shape.decodes ? TokenSet::range({kCachedTokens, kCachedTokens + 1})
                               : tokens_of_rank(2)),
        keys_(shape.decodes ? TokenSet::range({0, kCachedTokens + 1}) : tokens_of_rank(5)),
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

  TensorView by_query(DataType type, int dim) {
    return zeros({.type = type, .rows = queries_.size(), .heads = shape_.heads, .dim = dim});
  }
  TensorView like_q() { return by_query(shape_.type, shape_.dim); }
  TensorView like_k() {
    return zeros({.type = shape_.type,
                  .rows = keys_.size(),
                  .heads = workload_.kv_heads,
                  .dim = shape_.dim});
  }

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

  TensorView zeros(TensorView view) {
    view.data = allocate(view.elements() * element_bytes(view.type)).data();
    return view;
  }

  /// Uniform, with unit variance.
  TensorView randomised(const TensorView& view) {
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
  AttentionInputs inputs_{randomised(like_q()), randomised(like_k()), randomised(like_k()),
                          shape_.group_size, 1 / std::sqrt(static_cast<float>(shape_.dim))};
  TensorView o_ = like_q(), d_o_ = randomised(like_q()), dq_ = like_q();
  TensorView dk_ = shape_.decodes ? TensorView{} : like_k();
  TensorView dv_ = shape_.decodes ? TensorView{} : like_k();
  TensorView lse_ = by_query(DataType::kFp32, 1), delta_ = by_query(DataType::kFp32, 1);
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

void register_shape(const char* mode, const Shape& shape, bool training) {
  const std::string heads =
      shape.group_size == 1 ? std::to_string(shape.heads)
                            : fmt::format("{}on{}", shape.heads, shape.heads / shape.group_size);
  const std::string name = fmt::format(
      "{}/{}/{}x{}/{}/{}/threads:{}", mode, shape.causal ? "causal" : "full", heads, shape.dim,
      name_of(shape.type), shape.cyclic ? "cyclic" : "contiguous", shape.threads);
  benchmark::RegisterBenchmark(name.c_str(), time_attention, shape, training)
      ->UseRealTime()
      ->Unit(benchmark::kMillisecond);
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
    register_shape("forward", shape, false);
    register_shape("train", shape, true);
  }
  for (Shape shape : {Shape{},
                      {.group_size = 4},
                      {.type = DataType::kBf16, .group_size = 4},
                      {.threads = 2, .group_size = 8}}) {
    shape.decodes = true;
    register_shape("decode", shape, false);
  }
  return true;
}

[[maybe_unused]] const bool kRegistered = register_shapes();

}  // namespace
}  // namespace attn2d
