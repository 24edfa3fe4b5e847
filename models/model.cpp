#include "attn2d/models/model.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "attn2d/support/errors.hpp"

namespace attn2d {

Model with_layers(Model model, int count) {
  if (count < 1 || count > kMaxLayers) {
    throw InputError(fmt::format("a model has 1 to {} layers, not {}", kMaxLayers, count));
  }
  const int depth = model.layer_count();
  model.layers.resize(count);
  for (int index = depth; index < count; ++index) model.layers[index] = model.layers[index - depth];
  return model;
}

std::int64_t widest_window(const Model& model) {
  std::int64_t widest = 0;
  for (const Layer& layer : model.layers) {
    if (layer.window == 0) return 0;
    widest = std::max(widest, layer.window);
  }
  return widest;
}

}  // namespace attn2d
