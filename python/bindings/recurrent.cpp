// One rank's part of a recurrent layer, in rows of its tensors, as attn2d.torch replays it.
#include "recurrent.hpp"

#include <nanobind/stl/map.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <cstdint>
#include <map>
#include <string>
#include <tuple>
#include <vector>

#include "attn2d/schedule/recurrent/layer.hpp"
#include "gil.hpp"

namespace nb = nanobind;

namespace attn2d::recurrent {
namespace {

using Rows = std::vector<std::int64_t>;

/// The array at one end of a move.
struct Side {
  std::int64_t rows = 0;
  std::pair<int, int> heads;
  std::vector<std::tuple<int, std::int64_t, std::pair<int, int>>> pieces;  ///< peer, rows, heads
  Rows table;                                                              ///< of all the pieces
};

Side side_of(const Shard& array, const std::vector<Message>& messages) {
  Side side{array.tokens.size(), {array.heads.begin, array.heads.end}, {}, {}};
  for (const auto& [peer, piece] : messages) {
    side.pieces.emplace_back(peer, piece.tokens.size(),
                             std::pair{piece.heads.begin, piece.heads.end});
    const std::vector<std::int32_t> rows = array.tokens.rows_of(piece.tokens);
    side.table.insert(side.table.end(), rows.begin(), rows.end());
  }
  return side;
}

struct Plan {
  TokenSet tokens;
  std::vector<std::tuple<std::int64_t, bool, bool>> runs;
  std::map<std::string, std::pair<Side, Side>> moves;
  std::vector<std::int64_t> shared_documents;
  Windows windows;
};

Plan plan_of(const Layer& layer, int rank) {
  const RankSchedule own = layer.schedule(rank);
  Plan plan{own.tokens, {}, {}, {}, windows_of(own, layer.shape())};
  for (const Run& run : own.runs) {
    plan.runs.emplace_back(run.size(), run.continues(), run.is_continued());
  }
  for (const Move& move : own.moves) {
    plan.moves[name_of(move.stage)] = {side_of(move.from, move.sends),
                                       side_of(move.to, move.receives)};
    if (move.stage != Stage::kToHeads || layer.way() != Way::kHeads) continue;
    for (const Run& run : layer.layout().runs_of(move.to.tokens)) {
      plan.shared_documents.push_back(run.size());
    }
  }
  return plan;
}

nb::bytearray bytes_of(const Rows& rows) {
  return nb::bytearray(rows.data(), rows.size() * sizeof(std::int64_t));
}

}  // namespace

void bind(nb::module_& core) {
  nb::class_<Shape>(core, "RecurrentShape")
      .def(
          "__init__",
          [](Shape* shape, const std::string& rule, int heads, int key_heads, int key_dim,
             int value_dim, int conv_width, int conv_channels, int hidden) {
            const Shape made{parse_rule(rule), heads,      key_heads,     key_dim,
                             value_dim,        conv_width, conv_channels, hidden};
            validate(made);
            new (shape) Shape(made);
          },
          nb::arg("rule"), nb::arg("heads"), nb::arg("key_heads"), nb::arg("key_dim"),
          nb::arg("value_dim"), nb::arg("conv_width"), nb::arg("conv_channels"), nb::arg("hidden"));
  nb::class_<Side>(core, "MoveSide")
      .def_ro("rows", &Side::rows)
      .def_ro("heads", &Side::heads)
      .def_ro("pieces", &Side::pieces)
      .def_prop_ro("table", [](const Side& side) { return bytes_of(side.table); });
  nb::class_<Plan>(core, "RecurrentRankPlan")
      .def("__init__",
           [](Plan* plan, const Shape& shape, const Schedule& attention, const std::string& way,
              int rank) {
             const WithoutGil unlocked;
             new (plan) Plan(plan_of(Layer(shape, layout_of(attention), parse_way(way)), rank));
           })
      .def_ro("tokens", &Plan::tokens)
      .def_ro("runs", &Plan::runs)
      .def_ro("moves", &Plan::moves)
      .def_ro("shared_documents", &Plan::shared_documents)
      .def_prop_ro("windows", [](const Plan& plan) {
        const auto& [sources, results, targets] = plan.windows;
        return nb::make_tuple(bytes_of(sources), bytes_of(results), bytes_of(targets));
      });
}

}  // namespace attn2d::recurrent
