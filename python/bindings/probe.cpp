#include <nanobind/nanobind.h>
#include <nanobind/stl/function.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/string.h>

#include "attn2d/schedule/measure/probe_series.hpp"
#include "attn2d/schedule/measure/tolerance.hpp"
#include "schedule.hpp"

namespace nb = nanobind;

namespace attn2d {
namespace {

Workload with_type(Workload workload, const std::string& dtype) {
  for (const DataType type : {DataType::kBf16, DataType::kFp16, DataType::kFp32}) {
    if (dtype == name_of(type)) workload.type = type;
  }
  return workload;
}

std::string probe_as_json(const Workload& shape, const std::string& dtype,
                          const StockKernels& kernels, std::int64_t free_bytes, double longest_s,
                          bool on_gpu, const nb::object& executor) {
  ProbeExecutor timers;
  const auto take = [&]<typename Function>(const char* name, Function& function) {
    function = nb::cast<Function>(executor.attr(name));
  };
  take("pass_seconds", timers.pass_seconds);
  take("stream_seconds", timers.stream_seconds);
  take("gemm_seconds", timers.gemm_seconds);
  timers.on_progress = [&](const std::vector<Json>& rows, int done, int series) {
    executor.attr("on_progress")(dump_json(rows), done, series);
  };
  return dump_json(
      run_probe_series({with_type(shape, dtype), kernels, free_bytes, longest_s, on_gpu}, timers));
}

}  // namespace

void bind_measuring(nb::module_& core) {
  core.def("probe", &probe_as_json);
  core.def("tolerance", [](const Workload& workload, const std::string& dtype) {
    return tolerance_of(with_type(workload, dtype));
  });
}

}  // namespace attn2d
