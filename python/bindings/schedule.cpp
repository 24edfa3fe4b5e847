#include "schedule.hpp"

#include <fmt/core.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/variant.h>
#include <nanobind/stl/vector.h>

#include <array>
#include <cstdint>
#include <string>
#include <tuple>
#include <vector>

#include "attn2d/schedule/lower/calls.hpp"
#include "attn2d/schedule/program/ordering.hpp"
#include "attn2d/schedule/program/shards.hpp"
#include "attn2d/schedule/registry.hpp"
#include "attn2d/support/errors.hpp"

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

using OrderedAction = std::tuple<int, Waits, Action>;

std::vector<OrderedAction> ordered_actions(const Program& program, bool backward) {
  StreamOrder order(program.slot_count);
  std::vector<OrderedAction> actions;
  for_each_operation(program, backward ? Pass::kBackward : Pass::kForward,
                     [&](const Operation& operation) {
                       actions.emplace_back(static_cast<int>(operation.stream),
                                            order.add(operation), operation.action);
                     });
  return actions;
}

std::vector<std::array<int, 4>> segment_bounds(const Call& call) {
  std::vector<std::array<int, 4>> bounds;
  bounds.reserve(call.segments.size());
  for (const Segment& part : call.segments) {
    bounds.push_back({part.queries.begin, part.queries.end, part.keys.begin, part.keys.end});
  }
  return bounds;
}

void bind_calls(nb::module_& core) {
  nb::class_<StockKernels>(core, "StockKernels")
      .def(nb::init<bool, bool, int>(), nb::arg("variable_length"), nb::arg("windows"),
           nb::arg("tile"))
      .def_ro("tile", &StockKernels::tile);
  core.def("plain_kernels", [] { return kPlainKernels; });
  core.def("varlen_kernels", [] { return kVarlenKernels; });
  nb::enum_<CallKind>(core, "CallKind")
      .value("FULL", CallKind::kFull)
      .value("CAUSAL", CallKind::kCausal)
      .value("ANTICAUSAL", CallKind::kAnticausal)
      .value("MASKED", CallKind::kMasked);
  nb::class_<Call>(core, "Call")
      .def_ro("kind", &Call::kind)
      .def_ro("window", &Call::window)
      .def_ro("dense", &Call::dense)
      .def_prop_ro("segments", &segment_bounds);
}

}  // namespace

void bind_schedules(nb::module_& core) {
  bind_calls(core);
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
      .def("candidate_specs", &candidate_specs);
  nb::class_<Program>(core, "Program")
      .def_ro("inputs", &Program::inputs)
      .def_ro("outputs", &Program::outputs)
      .def("actions", &ordered_actions, nb::arg("backward"));
  nb::class_<Schedule>(core, "Schedule")
      .def("__init__",
           [](Schedule* schedule, const std::string& spec, const Workload& workload) {
             new (schedule) Schedule(make_schedule(spec, workload));
           })
      .def_ro("spec", &Schedule::spec)
      .def_prop_ro("ranks", [](const Schedule& schedule) { return schedule.workload.ranks; })
      .def_prop_ro("group_size",
                   [](const Schedule& schedule) { return schedule.workload.group_size(); })
      .def("tokens", &owned_tokens)
      .def("program", [](const Schedule& schedule, int rank) { return schedule.program(rank); })
      .def("pieces",
           [](const Schedule& schedule, const Collective& collective, int from, int to) {
             const Shard shard = collective.piece(from, to);
             Buffers pieces = collective.inputs;
             for (Buffer& piece : pieces) piece = holding(piece, shard, schedule.workload);
             return pieces;
           })
      .def("calls",
           [](const Schedule& schedule, const TokenSet& queries, const TokenSet& keys,
              const StockKernels& kernels) {
             return cut_into_calls(schedule.workload, queries, keys, kernels);
           })
      .def("visible_key_rows",
           [](const Schedule& schedule, const TokenSet& queries, const TokenSet& keys) {
             const auto rows = visible_key_rows(schedule.workload.mask, queries, keys);
             return nb::bytearray(rows.data(), rows.size() * sizeof(RowRange));
           });
}

}  // namespace attn2d
