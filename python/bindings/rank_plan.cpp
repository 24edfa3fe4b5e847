#include "attn2d/schedule/lower/rank_plan.hpp"

#include <fmt/core.h>
#include <nanobind/nanobind.h>
#include <nanobind/stl/map.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/variant.h>
#include <nanobind/stl/vector.h>

#include <algorithm>
#include <map>
#include <set>
#include <tuple>

#include "attn2d/support/errors.hpp"
#include "gil.hpp"
#include "schedule.hpp"

namespace nb = nanobind;

namespace attn2d::lowered {
namespace {

using Route = std::tuple<int, int, int, int>;
using Sized = std::tuple<int, std::int64_t, bool>;
using Quad = std::tuple<std::int64_t, std::int64_t, std::int64_t, std::int64_t>;

Quad as_tuple(const std::array<std::int64_t, 4>& values) { return std::tuple_cat(values); }

auto as_tuple(const View& view) {
  return std::tuple(view.allocation, as_tuple(view.shape), as_tuple(view.strides), view.offset);
}
auto as_tuple(const Region& region) {
  return std::tuple(region.allocation, region.offset, region.elements);
}
auto as_tuple(const Message& message) { return std::pair(message.peer, as_tuple(message.region)); }

template <typename Values = std::initializer_list<View>>
auto as_tuples(const Values& values) {
  std::vector<decltype(as_tuple(*values.begin()))> tuples;
  tuples.reserve(values.size());
  for (const auto& value : values) tuples.push_back(as_tuple(value));
  return tuples;
}

auto tuples_or_none(std::initializer_list<View> views) {
  std::vector<std::optional<decltype(as_tuple(View{}))>> tuples;
  for (const View& view : views) {
    tuples.push_back(view.allocation == kNone ? std::nullopt : std::optional(as_tuple(view)));
  }
  return tuples;
}

template <typename Entry>
nb::bytearray as_bytes(const std::vector<Entry>& entries) {
  return nb::bytearray(entries.data(), entries.size() * sizeof(Entry));
}

std::optional<Route> route_of(const Step& step) {
  const auto* messages = std::get_if<Messages>(&step.work);
  const auto* collective = std::get_if<NativeCollective>(&step.work);
  if (messages == nullptr && collective == nullptr) return std::nullopt;
  const RankGroup& group = messages != nullptr ? messages->group : collective->group;
  return Route{static_cast<int>(step.stream), group.first, group.stride, group.size};
}

std::pair<int, int> longest_segment(const AttentionCall& attention) {
  const std::vector<Segment>& segments = attention.call.segments;
  return {std::ranges::max(segments, {}, &Segment::queries).queries,
          std::ranges::max(segments, {}, &Segment::keys).keys};
}

/// A plan, with what PyTorch's allocator is to do at each moment.
struct TorchPlan : RankPlan {
  TorchPlan(const Schedule& schedule, int rank, const Target& target)
      : RankPlan(lower(schedule.program(rank), schedule.workload, target)),
        turnovers(2 * steps.size()) {
    if (schedule.splits_weights) {
      throw Infeasible(fmt::format("{} splits weights, which attn2d.torch cannot", schedule.spec));
    }
    if (schedule.workload.sparsity && target.sinks) {
      throw InputError("top-k attention takes no sinks");
    }
    for (const auto* list : {&inputs, &outputs}) {
      for (const auto& [buffer, allocation] : *list) {
        ends[name_of(buffer.tensor)] = {
            allocation, {buffer.tokens.size(), buffer.batch, buffer.heads.size(), buffer.dim}};
      }
    }
    const Quad by_head{1, 1, schedule.workload.heads, 1};
    if (sinks != kNone) ends["sinks"] = {sinks, by_head};
    if (sink_gradient != kNone) ends["dsinks"] = {sink_gradient, by_head};

    for (int index = 0; index < std::ssize(allocations); ++index) {
      const Allocation& each = allocations[index];
      if (each.born == kNone) continue;
      const Sized sized{index, each.elements, each.type == DataType::kFp32};
      if (is_saved(each)) saved.push_back(sized);
      if (is_given(each)) given[each.born > 0 ? 1 : 0].push_back(sized);
      if (!each.from_kernel && !is_given(each)) turnovers[each.born].second.push_back(sized);
      if (!ends_pass(each.dies)) turnovers[each.dies].first.push_back(index);
    }
  }

  /// Nothing else is born as a pass starts.
  bool is_given(const Allocation& each) const {
    return each.born == 0 || each.born == 2 * forward_steps;
  }
  bool ends_pass(int moment) const {
    return moment + 1 == 2 * forward_steps || moment + 1 == 2 * std::ssize(steps);
  }

  std::set<Route> routes() const {
    std::set<Route> all;
    for (const Step& step : steps) {
      if (const auto route = route_of(step)) all.insert(*route);
    }
    return all;
  }

  std::vector<AttentionCall> kinds_of_call() const {
    std::set<std::tuple<CallKind, bool, bool, bool, bool>> seen;
    std::vector<AttentionCall> calls;
    for (const Step& step : steps) {
      const auto* each = std::get_if<AttentionCall>(&step.work);
      if (each == nullptr) continue;
      const Call& call = each->call;
      const bool one_query = call.queries.size() == std::ssize(call.segments);
      if (seen.emplace(call.kind, call.window > 0, call.dense, call.segments.size() > 1, one_query)
              .second) {
        calls.push_back(*each);
      }
    }
    return calls;
  }

  std::map<std::string, std::pair<int, Quad>> ends;
  std::vector<Sized> saved;
  std::vector<std::vector<Sized>> given{2};
  std::vector<std::pair<std::vector<int>, std::vector<Sized>>> turnovers;
};

void construct_plan(TorchPlan* plan, const Schedule& schedule, int rank,
                    const StockKernels& kernels, std::optional<int> batch, bool has_collectives,
                    bool sinks, const std::vector<std::pair<std::int64_t, std::int64_t>>& padding) {
  Target target{.stock = kernels,
                .has_collectives = has_collectives,
                .has_all_to_all = has_collectives,
                .keeps_row_runs = true,
                .returns_lse = false,
                .batch = batch,
                .sinks = sinks};
  for (const auto& [begin, end] : padding) target.padding.push_back({begin, end});
  const WithoutGil unlocked;
  new (plan) TorchPlan(schedule, rank, target);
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
  using Self = const AttentionCall&;
  nb::class_<AttentionCall>(core, "AttentionCall")
      .def_prop_ro("backward", [](Self x) { return x.pass == Pass::kBackward; })
      .def_prop_ro("kind", [](Self x) { return x.call.kind; })
      .def_prop_ro("window", [](Self x) { return x.call.window; })
      .def_prop_ro("dense", [](Self x) { return x.call.dense; })
      .def_prop_ro("segments", [](Self x) { return x.call.segments.size(); })
      .def_prop_ro("longest", &longest_segment)
      .def_prop_ro("tables",
                   [](Self x) { return std::tuple(x.query_offsets, x.key_offsets, x.key_rows); })
      .def_prop_ro("inputs",
                   [](Self x) {
                     return x.pass == Pass::kForward
                                ? as_tuples({x.q, x.k, x.v})
                                : as_tuples({x.q, x.k, x.v, x.d_o, x.o, x.lse});
                   })
      .def_prop_ro("results", [](Self x) {
        return x.pass == Pass::kForward
                   ? std::vector{x.o.allocation, x.lse.allocation}
                   : std::vector{x.dq.allocation, x.dk.allocation, x.dv.allocation};
      });
}

void bind_latent_and_sparse(nb::module_& core) {
  nb::class_<Expansion>(core, "Expansion")
      .def_prop_ro("backward", [](const Expansion& x) { return x.pass == Pass::kBackward; })
      .def_ro("first_head", &Expansion::first_head)
      .def_prop_ro("views", [](const Expansion& x) {
        return x.pass == Pass::kForward ? as_tuples({x.latent, x.k, x.v})
                                        : as_tuples({x.latent, x.k, x.v, x.d_latent});
      });
  nb::class_<SparseCall>(core, "SparseCall")
      .def_prop_ro("backward", [](const SparseCall& x) { return x.pass == Pass::kBackward; })
      .def_ro("key_rows", &SparseCall::key_rows)
      .def_prop_ro("views", [](const SparseCall& x) {
        return x.pass == Pass::kForward
                   ? tuples_or_none({x.q, x.k, x.v, x.index, x.o, x.lse})
                   : tuples_or_none({x.q, x.k, x.v, x.d_o, x.lse, x.delta, x.dq, x.dk, x.dv});
      });
}

void bind_other_work(nb::module_& core) {
  core.attr("MOST_ADDRESSES") = kMostAddresses;
  core.attr("OPERAND_WORDS") = sizeof(Operand) / sizeof(std::int64_t);
  nb::class_<Barrier>(core, "Barrier").doc() = "Starts or ends a pass.";
  nb::class_<Combine>(core, "Combine")
      .def_ro("merges", &Combine::merges)
      .def_ro("nothing", &Combine::nothing)
      .def_ro("batch", &Combine::batch)
      .def_ro("dim", &Combine::dim)
      .def_ro("first_target", &Combine::first_target)
      .def_ro("targets", &Combine::targets)
      .def_ro("most_vectors", &Combine::most_vectors);
  nb::class_<Delta>(core, "Delta")
      .def_prop_ro("views",
                   [](const Delta& x) {
                     return as_tuples({x.o, x.d_o, x.delta});
                   })
      .def_ro("makes_o", &Delta::makes_o);
  nb::class_<SinkGradient>(core, "SinkGradient")
      .def_prop_ro("views",
                   [](const SinkGradient& x) {
                     return as_tuples({x.lse, x.delta});
                   })
      .def_ro("first_head", &SinkGradient::first_head);
  nb::class_<Messages>(core, "Messages")
      .def_prop_ro("sends", [](const Messages& x) { return as_tuples(x.sends); })
      .def_prop_ro("receives", [](const Messages& x) { return as_tuples(x.receives); })
      .def_ro("in_step", &Messages::in_step);
  using Self = const NativeCollective&;
  nb::class_<NativeCollective>(core, "NativeCollective")
      .def_prop_ro("kind", [](Self x) { return name_of(x.kind); })
      .def_ro("input_splits", &NativeCollective::input_splits)
      .def_ro("output_splits", &NativeCollective::output_splits)
      .def_prop_ro("inputs", [](Self x) { return as_tuples(x.inputs); })
      .def_prop_ro("outputs", [](Self x) { return as_tuples(x.outputs); });
}

void bind_plans(nb::module_& core) {
  nb::class_<Step>(core, "Step")
      .def_prop_ro("stream", [](const Step& step) { return static_cast<int>(step.stream); })
      .def_prop_ro("waits",
                   [](const Step& step) {
                     std::vector<int> waits(step.waits.begin(), step.waits.end());
                     std::erase(waits, kNoOperation);
                     return waits;
                   })
      .def_ro("awaited", &Step::awaited)
      .def_prop_ro("route", &route_of)
      .def_prop_ro("uses",
                   [](const Step& step) {
                     std::vector<int> uses(step.uses.size());
                     std::ranges::transform(step.uses, uses.begin(),
                                            [](Use x) { return x.allocation; });
                     return uses;
                   })
      .def_ro("sent_bytes", &Step::sent_bytes)
      .def_ro("moved_bytes", &Step::moved_bytes)
      .def_ro("work", &Step::work);
  using Self = const TorchPlan&;
  nb::class_<TorchPlan>(core, "RankPlan")
      .def("__init__", &construct_plan, nb::arg("schedule"), nb::arg("rank"), nb::arg("kernels"),
           nb::kw_only(), nb::arg("batch").none(), nb::arg("has_collectives"), nb::arg("sinks"),
           nb::arg("padding"))
      .def_ro("steps", &TorchPlan::steps)
      .def_ro("forward_steps", &TorchPlan::forward_steps)
      .def_prop_ro("operands", [](Self plan) { return as_bytes(plan.operands); })
      .def_prop_ro("tables", [](Self plan) { return as_bytes(plan.tables); })
      .def_prop_ro("row_runs", [](Self plan) { return as_bytes(plan.row_runs); })
      .def_prop_ro("routes",
                   [](Self plan) {
                     const std::set<Route> routes = plan.routes();
                     return std::vector(routes.begin(), routes.end());
                   })
      .def_prop_ro("kinds_of_call", &TorchPlan::kinds_of_call, nb::rv_policy::move)
      .def_ro("ends", &TorchPlan::ends)
      .def_ro("saved", &TorchPlan::saved)
      .def_ro("given", &TorchPlan::given)
      .def("turnover", [](Self plan, int moment) { return plan.turnovers.at(moment); });
}

}  // namespace
}  // namespace attn2d::lowered

void attn2d::bind_rank_plans(nb::module_& core) {
  lowered::bind_calls(core);
  lowered::bind_latent_and_sparse(core);
  lowered::bind_other_work(core);
  lowered::bind_plans(core);
}
