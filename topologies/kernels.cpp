#include "attn2d/topologies/kernels.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <utility>

#include "attn2d/support/errors.hpp"
#include "attn2d/support/text.hpp"

namespace attn2d {
namespace {

auto* family_named(auto& topology, std::string_view name) {
  decltype(topology.other_kernels.data()) family = nullptr;
  for (std::size_t index = 0; index < kKernelFamilyNames.size(); ++index) {
    if (name == kKernelFamilyNames[index]) family = &topology.other_kernels[index];
  }
  return family;
}

}  // namespace

std::vector<std::string> kernel_names(const Topology& topology) {
  std::vector<std::string> names;
  if (!topology.attention.kernels.empty()) names.push_back(topology.attention.kernels);
  for (const char* name : kKernelFamilyNames) {
    if (other_kernels_named(topology, name) != nullptr) names.emplace_back(name);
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

const KernelFamily* other_kernels_named(const Topology& topology, std::string_view name) {
  const KernelFamily* family = family_named(topology, name);
  return family != nullptr && family->forward.efficiency > 0 ? family : nullptr;
}

void use_calls(Topology& topology, AttentionCalls calls) {
  const AttentionCalls before = std::exchange(topology.attention.calls, calls);
  if (before != AttentionCalls::kFused || calls == AttentionCalls::kFused) return;
  // A rank plan merges and packs in one pass, whatever the code that the presets were fitted to.
  topology.attention.merge_passes = topology.attention.staging_passes = 1;
  const std::vector<std::string> known = kernel_names(topology);
  // Plain calls on a GPU are the memory-efficient kernel's, whose nearest figures are these.
  const std::vector<std::string> wanted = calls == AttentionCalls::kStock
                                              ? std::vector<std::string>{"flash2"}
                                              : topology.attention.torch_kernels;
  const auto best = std::ranges::find_first_of(wanted, known);
  if (best != wanted.end()) use_kernels(topology, *best);
}

}  // namespace attn2d
