#include <nanobind/nanobind.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <cstdint>
#include <utility>
#include <vector>

#include "attn2d/schedule/program/operation.hpp"
#include "schedule.hpp"

namespace nb = nanobind;

namespace attn2d {
namespace {

/// As int64, which is what PyTorch indexes with.
nb::bytearray index_bytes(const std::vector<std::int32_t>& indices) {
  const std::vector<std::int64_t> wide(indices.begin(), indices.end());
  return nb::bytearray(wide.data(), wide.size() * sizeof(std::int64_t));
}

/// `ranges` are of positions, and ascend.
TokenSet without(const TokenSet& tokens,
                 const std::vector<std::pair<std::int64_t, std::int64_t>>& ranges) {
  TokenSet rest;
  std::int64_t from = 0;
  for (const auto& [begin, end] : ranges) {
    rest.extend(tokens.within({from, begin}));
    from = end;
  }
  rest.extend(tokens.within({from, kMaxTokens}));
  return rest;
}

void bind_buffers(nb::module_& core) {
  nb::class_<TokenSet>(core, "TokenSet")
      .def("__len__", [](const TokenSet& tokens) { return tokens.size(); })
      .def(
          "__eq__", [](const TokenSet& left, const TokenSet& right) { return left == right; },
          nb::is_operator())
      .def("__hash__",
           [](const TokenSet& tokens) {
             // Of what equal sets share, however they are cut into progressions.
             const Interval span = tokens.span();
             return nb::hash(nb::make_tuple(tokens.size(), span.begin, span.end));
           })
      .def("without", &without)
      .def("positions", [](const TokenSet& tokens) { return index_bytes(tokens.positions()); })
      .def("rows_of", [](const TokenSet& tokens,
                         const TokenSet& subset) { return index_bytes(tokens.rows_of(subset)); })
      .def("rows_spanned_by", [](const TokenSet& tokens, const TokenSet& subset) {
        const Interval span = subset.span();
        return std::pair(tokens.count_below(span.begin), tokens.count_below(span.end));
      });
  nb::class_<Buffer>(core, "Buffer")
      .def_ro("slot", &Buffer::slot)
      .def_ro("tokens", &Buffer::tokens)
      .def_ro("dim", &Buffer::dim)
      .def_prop_ro("tensor", [](const Buffer& buffer) { return name_of(buffer.tensor); })
      .def_prop_ro("wide", [](const Buffer& buffer) { return buffer.type == DataType::kFp32; })
      .def_prop_ro(
          "heads",
          [](const Buffer& buffer) { return std::pair(buffer.heads.begin, buffer.heads.end); })
      .def("holds_same_as", &Buffer::holds_same_as);
  core.def("common_part", &common_part);
}

void bind_local_operations(nb::module_& core) {
  nb::class_<Attend>(core, "Attend")
      .def_ro("q", &Attend::q)
      .def_ro("k", &Attend::k)
      .def_ro("v", &Attend::v)
      .def_ro("o", &Attend::o)
      .def_ro("lse", &Attend::lse);
  nb::class_<AttendBackward>(core, "AttendBackward")
      .def_ro("q", &AttendBackward::q)
      .def_ro("k", &AttendBackward::k)
      .def_ro("v", &AttendBackward::v)
      .def_ro("d_o", &AttendBackward::d_o)
      .def_ro("lse", &AttendBackward::lse)
      .def_ro("delta", &AttendBackward::delta)
      .def_ro("dq", &AttendBackward::dq)
      .def_ro("dk", &AttendBackward::dk)
      .def_ro("dv", &AttendBackward::dv);
  nb::class_<RowDot>(core, "RowDot")
      .def_ro("o", &RowDot::o)
      .def_ro("d_o", &RowDot::d_o)
      .def_ro("delta", &RowDot::delta);
  nb::class_<Merge>(core, "Merge")
      .def_ro("from_o", &Merge::from_o)
      .def_ro("from_lse", &Merge::from_lse)
      .def_ro("to_o", &Merge::to_o)
      .def_ro("to_lse", &Merge::to_lse);
  nb::class_<Accumulate>(core, "Accumulate")
      .def_ro("source", &Accumulate::from)
      .def_ro("target", &Accumulate::to);
  nb::class_<Copy>(core, "Copy").def_ro("source", &Copy::from).def_ro("target", &Copy::to);
  nb::class_<Clear>(core, "Clear").def_ro("buffer", &Clear::buffer);
}

void bind_transfers(nb::module_& core) {
  nb::class_<RankGroup>(core, "RankGroup")
      .def_ro("first", &RankGroup::first)
      .def_ro("stride", &RankGroup::stride)
      .def_ro("size", &RankGroup::size);
  nb::class_<Transfer>(core, "Transfer")
      .def_ro("peer", &Transfer::peer)
      .def_ro("buffer", &Transfer::buffer);
  nb::class_<Exchange>(core, "Exchange")
      .def_ro("group", &Exchange::group)
      .def_ro("sends", &Exchange::sends)
      .def_ro("receives", &Exchange::receives);
  nb::enum_<Combine>(core, "Combine")
      .value("COPY", Combine::kCopy)
      .value("ADD", Combine::kAdd)
      .value("MERGE", Combine::kMerge);
  nb::class_<Collective>(core, "Collective")
      .def_prop_ro("kind", [](const Collective& collective) { return name_of(collective.kind); })
      .def_ro("group", &Collective::group)
      .def_ro("on_job_communicator", &Collective::on_job_communicator)
      .def_ro("inputs", &Collective::inputs)
      .def_ro("outputs", &Collective::outputs)
      .def_ro("combine", &Collective::combine);
}

}  // namespace

void bind_operations(nb::module_& core) {
  bind_buffers(core);
  bind_local_operations(core);
  bind_transfers(core);
}

}  // namespace attn2d
