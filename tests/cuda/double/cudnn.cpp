// cuDNN's attention, by the CPU's kernels on dense copies. It insists on what cuDNN does.
#include "attn2d/kernels/cuda/cudnn.hpp"

#include <cstring>
#include <set>
#include <vector>

#include "attn2d/kernels/cpu/kernels.hpp"
#include "attn2d/support/errors.hpp"
#include "cuda/double/machine.hpp"
#include "cuda/emulator/device_memory.hpp"

namespace attn2d::emulator {
namespace {

/// With heads numbered from 0.
class DenseCopy {
 public:
  explicit DenseCopy(const TensorView& view)
      : original_(view), bytes_(view.elements() * element_bytes(view.type)) {
    for_each_vector([](void* original, void* own, int size) { std::memcpy(own, original, size); });
  }

  TensorView view() {
    return {bytes_.data(),   original_.type, original_.rows, original_.batch, 0,
            original_.heads, original_.dim};
  }
  void write_back() {
    for_each_vector([](void* original, void* own, int size) { std::memcpy(original, own, size); });
  }

 private:
  void for_each_vector(void (*visit)(void* original, void* own, int size)) {
    const TensorView& all = original_;
    const int size = all.dim * element_bytes(all.type);
    for (std::int64_t vector = 0; vector < all.elements() / all.dim; ++vector) {
      const std::int64_t offset = vector / all.heads / all.batch * all.row_stride +
                                  vector / all.heads % all.batch * all.batch_stride +
                                  vector % all.heads * all.head_stride;
      visit(static_cast<char*>(all.data) + offset * element_bytes(all.type), &bytes_[vector * size],
            size);
    }
  }

  TensorView original_;
  std::vector<std::byte> bytes_;
};

void compute(const DenseAttention& call, bool ignores_mask) {
  const auto queries = static_cast<int>(call.q.rows), keys = static_cast<int>(call.k.rows);
  const bool causal = call.causal && !ignores_mask;
  std::vector<RowRange> key_rows(queries), query_rows(keys);
  for (int row = 0; row < queries; ++row) key_rows[row] = {0, causal ? row + 1 : keys};
  for (int row = 0; row < keys; ++row) query_rows[row] = {causal ? row : 0, queries};
  DenseCopy q(call.q), k(call.k), v(call.v), o(call.o), lse(call.lse);
  const AttentionInputs inputs{q.view(),   k.view(),       v.view(), call.q.heads / call.k.heads,
                               call.scale, key_rows.data()};
  std::vector<std::byte> scratch(cpu::forward_scratch_bytes(inputs, 1) +
                                 cpu::backward_scratch_bytes(inputs, 1));
  if (!call.is_backward()) {
    cpu::attend({inputs, o.view(), lse.view()}, scratch);
    for (DenseCopy* result : {&o, &lse}) result->write_back();
    return;
  }
  DenseCopy d_o(call.d_o), delta(call.lse), dq(call.dq), dk(call.dk), dv(call.dv);
  cpu::row_dot({o.view(), d_o.view(), delta.view()});
  cpu::attend_backward({inputs, query_rows.data(), d_o.view(), lse.view(), delta.view(), dq.view(),
                        dk.view(), dv.view()},
                       scratch);
  for (DenseCopy* result : {&dq, &dk, &dv}) result->write_back();
}

void insist_on_layout(const DenseAttention& call) {
  insist(call.q.rows > 1 && call.k.rows > 1, "cuDNN is given a single row");
  insist(!call.causal || call.q.rows == call.k.rows,
         "cuDNN is given a triangle that is not square");
  insist(call.q.heads % call.k.heads == 0, "cuDNN is given part of a group of heads");
  const TensorView& lse = call.lse;
  insist(lse.type == DataType::kFp32 && lse.row_stride == 1 && lse.head_stride == lse.rows &&
             lse.batch_stride == lse.heads * lse.rows,
         "cuDNN is given a log-sum-exp that does not lie by head");
  for (const TensorView& view :
       {call.q, call.k, call.v, call.o, call.d_o, call.dq, call.dk, call.dv}) {
    insist(view.data == nullptr || (view.type == call.q.type && view.dim % 8 == 0),
           "cuDNN is given mixed types, or an odd head size");
    insist(reinterpret_cast<std::uintptr_t>(view.data) % 16 == 0,
           "cuDNN is given a misaligned tensor");
  }
}

class CudnnDouble final : public cuda::Cudnn {
 public:
  explicit CudnnDouble(cuda::StreamHandle stream) : stream_(stream) {}

  std::int64_t prepare(const DenseAttention& call) override {
    prepared_.insert(shape_of(call));
    return call.q.elements();
  }

  void launch(const DenseAttention& call, void* workspace) override {
    const bool queued = Machine::call(false, [&](Machine& machine) {
      insist_on_layout(call);
      insist(prepared_.contains(shape_of(call)), "a cuDNN plan would be built in a timed pass");
      insist(is_device_memory(Machine::current_gpu, workspace, call.q.elements()),
             "cuDNN is given too little workspace");
      ++machine.cudnn_calls;
      machine.enqueue_action(
          machine.queue_of(stream_),
          [call, faulty = machine.settings.faulty_cudnn] { compute(call, faulty); });
      return true;
    });
    if (!queued) throw RunError("an error from the cuDNN double");
  }

 private:
  static std::vector<std::int64_t> shape_of(const DenseAttention& call) {
    return {call.q.rows,       call.k.rows,       call.q.heads,
            call.q.row_stride, call.k.row_stride, call.d_o.rows};
  }

  cuda::StreamHandle stream_;
  std::set<std::vector<std::int64_t>> prepared_;
};

}  // namespace
}  // namespace attn2d::emulator

namespace attn2d::cuda {

int cudnn_version() {
  const int version = emulator::Machine::call(
      0, [](emulator::Machine& machine) { return machine.settings.cudnn_version; });
  if (version == 0) throw RunError("libcudnn.so.9 is missing");
  return version;
}

std::unique_ptr<Cudnn> make_cudnn(StreamHandle stream) {
  return std::make_unique<emulator::CudnnDouble>(stream);
}

}  // namespace attn2d::cuda
