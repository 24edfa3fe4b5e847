// The graphs are those that PyTorch builds for scaled_dot_product_attention.
#include "attn2d/kernels/cuda/cudnn.hpp"

#include <cudnn_frontend.h>

#include <array>
#include <map>
#include <unordered_map>
#include <vector>

#include "attn2d/support/errors.hpp"

namespace attn2d::cuda {
namespace {

namespace frontend = cudnn_frontend;
using frontend::graph::Graph;
using GraphTensor = std::shared_ptr<frontend::graph::Tensor_attributes>;

/// A graph knows each of its tensors by a number. These are positions in `tensors_of`, plus 1.
enum TensorId : std::int64_t { kQ = 1, kK, kV, kO, kLse, kDO, kDQ, kDK, kDV, kScale };

std::vector<TensorView> tensors_of(const DenseAttention& call) {
  if (!call.is_backward()) return {call.q, call.k, call.v, call.o, call.lse};
  return {call.q, call.k, call.v, call.o, call.lse, call.d_o, call.dq, call.dk, call.dv};
}

// cuDNN's axes are [batch][head][row][dim].
std::vector<std::int64_t> sizes_of(const TensorView& view) {
  return {view.batch, view.heads, view.rows, view.dim};
}
std::vector<std::int64_t> strides_of(const TensorView& view) {
  // A plan's single sequence lies within each row. cuDNN's kernels expect sequences one after
  // another, and that is as true of one.
  const std::int64_t batch_stride =
      view.batch > 1 ? view.batch_stride
                     : std::max(view.rows * view.row_stride, view.heads * view.head_stride);
  return {batch_stride, view.head_stride, view.row_stride, 1};
}

/// All that its graph depends on.
std::vector<std::int64_t> signature_of(const DenseAttention& call) {
  std::vector<std::int64_t> numbers{call.causal ? 1 : 0, static_cast<std::int64_t>(call.q.type)};
  for (const TensorView& view : tensors_of(call)) {
    numbers.insert(numbers.end(), {view.rows, view.batch, view.heads, view.dim, view.row_stride,
                                   view.batch_stride, view.head_stride});
  }
  return numbers;
}

[[noreturn]] void fail(const DenseAttention& call, const char* doing, const std::string& cause) {
  std::string text = std::string("cuDNN failed to ") + doing +
                     (call.causal ? " a causal" : " a full") +
                     (call.is_backward() ? " backward" : " forward") + " call: " + cause +
                     ". Sizes/strides by batch, head, row and dim:";
  const std::array names{"Q", "K", "V", "O", "LSE", "dO", "dQ", "dK", "dV"};
  const std::vector<TensorView> views = tensors_of(call);
  for (std::size_t index = 0; index < views.size(); ++index) {
    text += std::string(" ") + names[index];
    for (int axis = 0; axis < 4; ++axis) {
      text += " " + std::to_string(sizes_of(views[index])[axis]) + "/" +
              std::to_string(strides_of(views[index])[axis]);
    }
  }
  throw RunError(text +
                 ". CUDNN_LOGLEVEL_DBG=2 CUDNN_LOGDEST_DBG=stderr tells more, and --kernels attn2d "
                 "does without cuDNN");
}

void require(frontend::error_t status, const DenseAttention& call, const char* doing) {
  if (status.is_bad()) fail(call, doing, status.get_message());
}

void describe(const DenseAttention& call, Graph& graph) {
  using frontend::DataType_t;
  graph.set_io_data_type(call.q.type == DataType::kBf16 ? DataType_t::BFLOAT16 : DataType_t::HALF)
      .set_intermediate_data_type(DataType_t::FLOAT)
      .set_compute_data_type(DataType_t::FLOAT);
  const std::vector<TensorView> views = tensors_of(call);
  const auto shaped = [&](const GraphTensor& tensor, TensorId id) {
    tensor->set_uid(id).set_dim(sizes_of(views[id - 1])).set_stride(strides_of(views[id - 1]));
    if (id == kLse) tensor->set_data_type(DataType_t::FLOAT);
    return tensor;
  };
  const auto input = [&](TensorId id) {
    return shaped(graph.tensor(frontend::graph::Tensor_attributes().set_name(std::to_string(id))),
                  id);
  };
  const GraphTensor scale = graph.tensor(frontend::graph::Tensor_attributes()
                                             .set_uid(kScale)
                                             .set_name("scale")
                                             .set_dim({1, 1, 1, 1})
                                             .set_stride({1, 1, 1, 1})
                                             .set_is_pass_by_value(true)
                                             .set_data_type(DataType_t::FLOAT));
  if (!call.is_backward()) {
    const auto [o, lse] = graph.sdpa(input(kQ), input(kK), input(kV),
                                     frontend::graph::SDPA_attributes()
                                         .set_name("forward")
                                         .set_generate_stats(true)
                                         .set_causal_mask(call.causal)
                                         .set_attn_scale(scale));
    shaped(o, kO)->set_output(true);
    shaped(lse, kLse)->set_output(true);
    return;
  }
  const auto [dq, dk, dv] =
      graph.sdpa_backward(input(kQ), input(kK), input(kV), input(kO), input(kDO), input(kLse),
                          frontend::graph::SDPA_backward_attributes()
                              .set_name("backward")
                              .set_causal_mask(call.causal)
                              .set_attn_scale(scale));
  shaped(dq, kDQ)->set_output(true);
  shaped(dk, kDK)->set_output(true);
  shaped(dv, kDV)->set_output(true);
}

/// All but the last step of building, which needs a GPU. Without a handle, the graph must have been
/// told the GPU's properties.
void choose_engine(const DenseAttention& call, Graph& graph, cudnnHandle_t handle) {
  describe(call, graph);
  require(graph.validate(), call, "validate");
  require(graph.build_operation_graph(handle), call, "make the graph of");
  require(graph.create_execution_plans({frontend::HeurMode_t::A}), call, "find engines for");
  require(graph.check_support(), call, "choose an engine for");
}

void require(cudnnStatus_t status, const char* doing) {
  if (status == CUDNN_STATUS_SUCCESS) return;
  throw RunError(std::string("cuDNN failed to ") + doing + ": " + cudnnGetErrorString(status) +
                 " " + frontend::detail::get_last_error_string_());
}

class CudnnGraphs final : public Cudnn {
 public:
  explicit CudnnGraphs(StreamHandle stream) {
    cudnnHandle_t handle = nullptr;
    require(cudnnCreate(&handle), "start");
    handle_.reset(handle);
    require(cudnnSetStream(handle, stream), "take a stream");
  }

  std::int64_t prepare(const DenseAttention& call) override {
    std::unique_ptr<Graph>& graph = graphs_[signature_of(call)];
    if (!graph) {
      auto made = std::make_unique<Graph>();
      choose_engine(call, *made, handle_.get());
      require(made->build_plans(), call, "compile");
      graph = std::move(made);
    }
    return graph->get_workspace_size();
  }

  void launch(const DenseAttention& call, void* workspace) override {
    float scale = call.scale;
    std::unordered_map<std::int64_t, void*> addresses{{kScale, &scale}};
    std::int64_t id = kQ;
    for (const TensorView& view : tensors_of(call)) addresses[id++] = view.data;
    require(graphs_.at(signature_of(call))->execute(handle_.get(), addresses, workspace), call,
            "launch");
  }

 private:
  std::unique_ptr<cudnnContext, decltype(&cudnnDestroy)> handle_{nullptr, cudnnDestroy};
  std::map<std::vector<std::int64_t>, std::unique_ptr<Graph>> graphs_;
};

}  // namespace

int cudnn_version() { return static_cast<int>(cudnnGetVersion()); }

std::unique_ptr<Cudnn> make_cudnn(StreamHandle stream) {
  return std::make_unique<CudnnGraphs>(stream);
}

void require_cudnn_engine(const DenseAttention& call, const std::string& gpu_properties) {
  const auto properties = std::make_shared<frontend::DeviceProperties>();
  require(properties->deserialize({gpu_properties.begin(), gpu_properties.end()}), call,
          "read the GPU's properties for");
  Graph graph;
  graph.set_device_properties(properties);
  choose_engine(call, graph, nullptr);
}

}  // namespace attn2d::cuda
