// attn2d._core: the schedules and the simulator, for Python. python/attn2d/_core.pyi has the types.
#include <nanobind/nanobind.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <exception>
#include <string>
#include <vector>

#include "attn2d/schedule/registry.hpp"
#include "attn2d/support/errors.hpp"
#include "recurrent.hpp"
#include "schedule.hpp"
#include "simulator.hpp"

namespace nb = nanobind;

namespace attn2d {
namespace {

void translate_error(const std::exception_ptr& thrown, void* /*payload*/) {
  const auto raise_as = [](const char* type, const std::exception& error) {
    // A message may quote a path, which need not be UTF-8.
    const nb::object message = nb::bytes(error.what()).attr("decode")("utf-8", "replace");
    PyErr_SetObject(nb::module_::import_("attn2d.errors").attr(type).ptr(), message.ptr());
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

}  // namespace
}  // namespace attn2d

NB_MODULE(_core, core) {
  // PyTorch keeps modules alive past the interpreter's end, and with them what they hold of ours.
  nb::set_leak_warnings(false);
  nb::register_exception_translator(attn2d::translate_error);
  core.def("algorithm_names", attn2d::algorithm_names, "The names that a spec may start with.");
  attn2d::bind_simulator(core);
  attn2d::bind_schedules(core);
  attn2d::bind_rank_plans(core);
  attn2d::bind_measuring(core);
  attn2d::recurrent::bind(core);
}
