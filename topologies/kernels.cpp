#include "attn2d/topologies/kernels.hpp"

#include <fmt/core.h>

#include <utility>

#include "attn2d/support/errors.hpp"
#include "attn2d/support/text.hpp"

namespace attn2d {
namespace {

KernelFamily* family_named(Topology& topology, std::string_view name) {
  for (std::size_t index = 0; index < kKernelFamilyNames.size(); ++index) {
    if (name == kKernelFamilyNames[index]) return &topology.other_kernels[index];
  }
  return nullptr;
}

}  // namespace

std::vector<std::string> kernel_names(const Topology& topology) {
  std::vector<std::string> names;
  if (!topology.attention.kernels.empty()) names.push_back(topology.attention.kernels);
  for (std::size_t index = 0; index < kKernelFamilyNames.size(); ++index) {
    if (topology.other_kernels[index].forward.efficiency > 0) {
      names.emplace_back(kKernelFamilyNames[index]);
    }
  }
  return names;
}

void keep_default_kernels(Topology& topology) {
  if (KernelFamily* family = family_named(topology, topology.attention.kernels)) {
    *family = {topology.attention.forward, topology.attention.backward};
  }
}

void use_kernels(Topology& topology, std::string_view name) {
  if (name == topology.attention.kernels) return;
  KernelFamily* family = family_named(topology, name);
  if (family == nullptr || family->forward.efficiency == 0) {
    const std::vector<std::string> known = kernel_names(topology);
    throw InputError(fmt::format(
        "the {} of topology {} cannot run the kernels {}, or it has no figures for them; {}add "
        "[kernels.{}] to a topology file",
        printable(topology.gpu.name), quote(topology.name), quote(name),
        known.empty() ? "" : fmt::format("use {}, or ", printable(join(known, ", "))), name));
  }
  keep_default_kernels(topology);
  const KernelFamily chosen = std::exchange(*family, {});
  topology.attention.forward = chosen.forward;
  topology.attention.backward = chosen.backward;
  topology.attention.kernels = name;
}

}  // namespace attn2d
