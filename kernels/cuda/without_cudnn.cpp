#include "attn2d/kernels/cuda/cudnn.hpp"
#include "attn2d/support/errors.hpp"

namespace attn2d::cuda {

int cudnn_version() { throw RunError("this attn2drun was built without it"); }

std::unique_ptr<Cudnn> make_cudnn(StreamHandle /*stream*/) {
  throw RunError("this attn2drun was built without cuDNN");
}

}  // namespace attn2d::cuda
