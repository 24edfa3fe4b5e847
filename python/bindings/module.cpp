// attn2d._core: the schedules, as Python reads them. python/attn2d/_core.pyi has the types.
#include <nanobind/nanobind.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <algorithm>
#include <exception>
#include <optional>
#include <string>
#include <vector>

#include "attn2d/schedule/registry.hpp"
#include "attn2d/support/errors.hpp"
#include "schedule.hpp"
#ifdef ATTN2D_HAS_TOPOLOGIES
#include "attn2d/topologies/gpus.hpp"
#include "attn2d/topologies/reader.hpp"
#include "attn2d/topologies/writer.hpp"
#endif

namespace nb = nanobind;

namespace attn2d {
namespace {

void translate_error(const std::exception_ptr& thrown, void* /*payload*/) {
  const auto raise_as = [](const char* type, const std::exception& error) {
    PyErr_SetString(nb::module_::import_("attn2d.errors").attr(type).ptr(), error.what());
  };
  try {
    std::rethrow_exception(thrown);
  } catch (const InputError& error) {
    raise_as("InputError", error);
  } catch (const RunError& error) {
    raise_as("RunError", error);
  }
}

std::vector<std::string> algorithm_names() {
  std::vector<std::string> names;
  names.reserve(algorithms().size());
  for (const Algorithm& algorithm : algorithms()) names.push_back(algorithm.name);
  return names;
}

/// The text of a topology file, for hosts of so many GPUs of this name.
std::string usual_cluster([[maybe_unused]] const std::string& gpu,
                          [[maybe_unused]] int gpus_per_host) {
#ifdef ATTN2D_HAS_TOPOLOGIES
  const std::optional<Topology> usual = usual_cluster_of(gpu);
  Topology cluster = usual ? *usual : parse_topology("base = 'ethernet-a100'", "a guess");
  if (cluster.node.gpus <= kMostGpusInHost) {
    cluster.node.gpus = gpus_per_host;
    cluster.network.nics = std::min(cluster.network.nics, gpus_per_host);
  }
  return to_toml(cluster);
#else
  throw RunError("this copy of attn2d was built without attn2dsim");
#endif
}

}  // namespace
}  // namespace attn2d

NB_MODULE(_core, core) {
  // PyTorch keeps modules alive past the interpreter's end, and with them what they hold of ours.
  nb::set_leak_warnings(false);
  nb::register_exception_translator(attn2d::translate_error);
  core.def("algorithm_names", attn2d::algorithm_names, "The names that a spec may start with.");
  core.def("usual_cluster", attn2d::usual_cluster);
  attn2d::bind_operations(core);
  attn2d::bind_schedules(core);
}
