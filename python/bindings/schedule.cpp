#include "schedule.hpp"

#include <fmt/core.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <cstdint>
#include <string>
#include <vector>

#include "attn2d/schedule/program/shards.hpp"
#include "attn2d/schedule/registry.hpp"
#include "attn2d/support/errors.hpp"
#include "gil.hpp"

namespace nb = nanobind;

namespace attn2d {
namespace {

/// The type is nominal: buffers that are not fp32 take that of the tensors that are passed.
void construct_workload(Workload* workload, std::int64_t seq, int heads, int kv_heads, int head_dim,
                        int v_head_dim, bool causal, std::int64_t window,
                        const std::vector<std::int64_t>& documents, int batch, bool training,
                        int ranks, int ranks_per_node) {
  const Mask mask = causal ? Mask::causal() : Mask::full();
  const Workload made{.seq = seq,
                      .batch = batch,
                      .heads = heads,
                      .kv_heads = kv_heads,
                      .head_dim = head_dim,
                      .v_head_dim = v_head_dim,
                      .type = DataType::kBf16,
                      .mask = mask.with_window(window).with_documents(documents),
                      .training = training,
                      .ranks = ranks,
                      .ranks_per_node = ranks_per_node};
  validate(made);
  new (workload) Workload(made);
}

/// The settings that a planner starts from, with the options that it would refine left open.
std::vector<std::string> candidate_specs(const Workload& workload) {
  std::vector<std::string> specs;
  for (const Algorithm& algorithm : algorithms()) {
    specs.push_back(algorithm.name);
    if (!algorithm.candidates) continue;
    for (const Options& options : algorithm.candidates(workload)) {
      specs.push_back(to_string(Spec{&algorithm, options}));
    }
  }
  return specs;
}

TokenSet owned_tokens(const Schedule& schedule, int rank) {
  if (const auto tokens = shard_of(schedule, rank)) return *tokens;
  throw Infeasible(fmt::format(
      "{} does not give each rank a shard of the tokens, so it cannot stand in for an attention "
      "call; choose another algorithm",
      schedule.spec));
}

/// As int64, which is what PyTorch indexes with.
nb::bytearray position_bytes(const TokenSet& tokens) {
  const std::vector<std::int32_t> positions = tokens.positions();
  const std::vector<std::int64_t> wide(positions.begin(), positions.end());
  return nb::bytearray(wide.data(), wide.size() * sizeof(std::int64_t));
}

}  // namespace

void bind_schedules(nb::module_& core) {
  nb::class_<TokenSet>(core, "TokenSet")
      .def(
          "__eq__", [](const TokenSet& left, const TokenSet& right) { return left == right; },
          nb::is_operator())
      .def("positions", &position_bytes);
  nb::class_<Workload>(core, "Workload")
      .def("__init__", &construct_workload, nb::arg("seq"), nb::arg("heads"), nb::arg("kv_heads"),
           nb::arg("head_dim"), nb::arg("v_head_dim"), nb::arg("causal"), nb::arg("window"),
           nb::arg("documents"), nb::arg("batch"), nb::arg("training"), nb::arg("ranks"),
           nb::arg("ranks_per_node"))
      .def("led_by",
           [](Workload workload, const Schedule& leading) {
             const auto& further = leading.workload.leading_layer;
             workload.leading_layer =
                 further ? further : std::make_shared<const Workload>(leading.workload);
             return workload;
           })
      .def("after_cache",
           [](Workload workload, std::int64_t cached) {
             workload.cached = cached;
             workload.keeps_cache = true;
             validate(workload);
             return workload;
           })
      .def(
          "with_latent",
          [](Workload workload, int rank, int rotary) {
            workload.latent = {rank, rotary};
            validate(workload);
            return workload;
          },
          nb::arg("rank"), nb::arg("rotary"))
      .def(
          "with_top_k",
          [](Workload workload, int keys, int index_heads, int index_dim) {
            if (keys < 1) throw InputError(fmt::format("top-k is {}; it must be positive", keys));
            workload.sparsity = {keys, index_heads, index_dim};
            validate(workload);
            return workload;
          },
          nb::arg("keys"), nb::arg("index_heads"), nb::arg("index_dim"))
      .def("candidate_specs", &candidate_specs, nb::call_guard<WithoutGil>());
  nb::class_<Schedule>(core, "Schedule")
      .def("__init__",
           [](Schedule* schedule, const std::string& spec, const Workload& workload) {
             const WithoutGil unlocked;
             new (schedule) Schedule(make_schedule(spec, workload));
           })
      .def_ro("spec", &Schedule::spec)
      .def_prop_ro("ranks", [](const Schedule& schedule) { return schedule.workload.ranks; })
      // The same programs, lowered under a mask that hides more.
      .def("masked_as",
           [](Schedule schedule, const Workload& narrower) {
             schedule.workload.mask = narrower.mask;
             return schedule;
           })
      .def("tokens", &owned_tokens, nb::call_guard<WithoutGil>());
}

}  // namespace attn2d
