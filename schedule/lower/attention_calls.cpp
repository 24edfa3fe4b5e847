#include "attn2d/schedule/lower/attention_calls.hpp"

#include <algorithm>
#include <utility>

#include "attn2d/support/arithmetic.hpp"

namespace attn2d::lowered {
namespace {

TokenSet without(const TokenSet& tokens, const std::vector<Interval>& positions) {
  if (positions.empty()) return tokens;
  TokenSet rest;
  std::int64_t from = 0;
  for (const Interval gap : positions) {
    rest.extend(tokens.within({from, gap.begin}));
    from = gap.end;
  }
  return rest.followed_by(tokens.within({from, kMaxTokens}));
}

/// The queries that meet their own key here. Each does so in one block alone, under every mask,
/// so that block takes its sink.
TokenSet queries_with_sinks(const TokenSet& queries, const TokenSet& keys) {
  TokenSet both;
  for (const Progression& part : queries.progressions()) {
    if (part.stride == 1) {
      both.extend(keys.within({part.first, part.first + part.size}));
      continue;
    }
    for (std::int64_t row = 0; row < part.size; ++row) {
      if (keys.contains(part.at(row))) both.extend(Interval{part.at(row), part.at(row) + 1});
    }
  }
  return both.size() == queries.size() ? queries : both;
}

/// Kernels pair heads by themselves only where these are whole groups, or share one kv head.
std::vector<HeadRange> even_head_runs(HeadRange heads, int group_size) {
  const int first = std::min(divide_up(heads.begin, group_size) * group_size, heads.end);
  const int last = std::max(heads.end / group_size * group_size, first);
  std::vector<HeadRange> runs{{heads.begin, first}, {first, last}, {last, heads.end}};
  std::erase_if(runs, [](HeadRange run) { return run.size() == 0; });
  return runs;
}

std::vector<std::int32_t> offsets_of(const std::vector<Segment>& segments, int Segment::*side) {
  std::vector<std::int32_t> offsets{0};
  for (const Segment& segment : segments) offsets.push_back(offsets.back() + segment.*side);
  return offsets;
}

}  // namespace

std::vector<CutCall> cut_block(const Workload& workload, const Target& target,
                               const TokenSet& queries, const TokenSet& keys) {
  std::vector<CutCall> calls;
  for (Call& call : cut_into_calls(workload.mask, queries, without(keys, target.padding),
                                   target.stock.value_or(StockKernels{}))) {
    // A cache grows with each call, and each batch is padded in its own way.
    call.dense = call.dense && !workload.has_cache() && target.padding.empty();
    calls.push_back({std::move(call)});
  }
  return calls;
}

AttentionCalls::AttentionCalls(PlanWriter& writer, Arrays& arrays, Slots& slots,
                               const Workload& workload, const Target& target)
    : writer_(writer), arrays_(arrays), slots_(slots), workload_(workload), target_(target) {
  if (target.sinks) writer.plan().sinks = writer.allocate({DataType::kFp32, workload.heads});
}

void AttentionCalls::clear_sink_gradient() {
  const Buffer one_row{
      .tensor = Tensor::kDelta, .tokens = TokenSet::range({0, 1}), .heads = {0, workload_.heads}};
  const Sum nothing{arrays_.all_of(arrays_.make(one_row)), {}};
  arrays_.combine(Stream::kCompute, {&nothing, 1});
  writer_.plan().sink_gradient = nothing.target.data->allocation;
}

std::int64_t AttentionCalls::row_ranges(const std::vector<RowRange>& ranges) {
  return arrays_.table({reinterpret_cast<const std::int32_t*>(ranges.data()), 2 * ranges.size()});
}

const std::vector<CutCall>& AttentionCalls::cut(const TokenSet& queries, const TokenSet& keys) {
  return (target_.known_cuts != nullptr ? *target_.known_cuts : cuts_).get(queries, keys, [&] {
    std::vector<CutCall> calls = cut_block(workload_, target_, queries, keys);
    if (target_.only_priced) return calls;
    for (CutCall& made : calls) {
      made.query_offsets = arrays_.table(offsets_of(made.call.segments, &Segment::queries));
      made.key_offsets = arrays_.table(offsets_of(made.call.segments, &Segment::keys));
      if (made.call.kind != CallKind::kMasked) continue;
      made.key_rows =
          row_ranges(visible_key_rows(workload_.mask, made.call.queries, made.call.keys));
    }
    return calls;
  });
}

AttentionCall AttentionCalls::whole_block(Pass pass, const Buffer& q, const Buffer& k,
                                          const Buffer& v) {
  AttentionCall call{.pass = pass,
                     .call = {.kind = CallKind::kMasked, .queries = q.tokens, .keys = k.tokens},
                     .first_head = q.heads.begin,
                     .q = Arrays::view(*slots_.dense(q)),
                     .k = Arrays::view(*slots_.dense(k)),
                     .v = Arrays::view(*slots_.dense(v))};
  if (target_.only_priced) return call;
  call.key_rows = key_rows_.get(q.tokens, k.tokens, [&] {
    return row_ranges(visible_key_rows(workload_.mask, q.tokens, k.tokens));
  });
  if (pass == Pass::kForward) return call;
  call.query_rows = query_rows_.get(q.tokens, k.tokens, [&] {
    return row_ranges(visible_query_rows(workload_.mask, q.tokens, k.tokens));
  });
  return call;
}

/// Calls finish(call, its queries, its keys) once Q, K and V are filled in.
template <typename Finish>
void AttentionCalls::for_each_call(Pass pass, const Buffer& q, const Buffer& k, const Buffer& v,
                                   Finish finish) {
  if (arrays_.sized(q).elements() == 0) return;
  for (const CutCall& each : cut(q.tokens, k.tokens)) {
    for (const HeadRange heads : even_head_runs(q.heads, workload_.group_size())) {
      const Shard queries{each.call.queries, heads};
      const Shard keys{each.call.keys, workload_.kv_heads_of(heads)};
      finish(AttentionCall{.pass = pass,
                           .call = each.call,
                           .first_head = heads.begin,
                           .q = operand(slots_.readable(q), queries.tokens, queries.heads),
                           .k = operand(slots_.readable(k), keys.tokens, keys.heads),
                           .v = operand(slots_.readable(v), keys.tokens, keys.heads),
                           .query_offsets = each.query_offsets,
                           .key_offsets = each.key_offsets,
                           .key_rows = each.key_rows},
             queries, keys);
    }
  }
}

View AttentionCalls::operand(const ArrayRef& array, const TokenSet& tokens, HeadRange heads) {
  if (const std::optional<View> view = Arrays::view(*array, tokens, heads)) return *view;
  return Arrays::view(*arrays_.gathered(array, tokens, heads));
}

ArrayRef AttentionCalls::result(const Buffer& like, const Shard& shard, Layout layout) {
  Buffer buffer = arrays_.sized(like);
  if (!is_row_statistic(like.tensor)) buffer.type = workload_.type;
  buffer.tokens = shard.tokens;
  buffer.heads = shard.heads;
  return arrays_.make(buffer, layout, true);
}

void AttentionCalls::add_step(AttentionCall call) {
  Uses uses;
  const bool forward = call.pass == Pass::kForward;
  for (const View* view : {&call.q, &call.k, &call.v, &call.d_o, &call.delta, &call.o, &call.lse}) {
    if (view->allocation != kNone) uses.read(view->allocation);
  }
  uses.write((forward ? call.o : call.dq).allocation);
  uses.write((forward ? call.lse : call.dk).allocation);
  if (!forward) uses.write(call.dv.allocation);
  writer_.add(Stream::kCompute, std::move(uses), std::move(call));
}

void AttentionCalls::add(const Attend& attend) {
  if (!target_.stock) {
    AttentionCall call = whole_block(Pass::kForward, attend.q, attend.k, attend.v);
    call.o = Arrays::view(*slots_.to_overwrite(attend.o));
    call.lse = Arrays::view(*slots_.to_overwrite(attend.lse));
    if (attend.q.elements() > 0) add_step(std::move(call));
    return;
  }
  slots_.clear_merged(attend.o, attend.lse);
  for_each_call(Pass::kForward, attend.q, attend.k, attend.v,
                [&](AttentionCall call, const Shard& queries, const Shard&) {
                  Term term = arrays_.all_of(result(attend.o, queries),
                                             result(attend.lse, queries, Layout::kByHead));
                  call.o = Arrays::view(*term.data);
                  call.lse = Arrays::view(*term.lse);
                  add_step(std::move(call));
                  slots_.add(attend.o, std::move(term));
                });
  if (!target_.sinks || attend.q.elements() == 0) return;
  const TokenSet tokens = queries_with_sinks(attend.q.tokens, attend.k.tokens);
  if (tokens.empty()) return;
  Buffer scores = arrays_.sized(attend.lse);
  scores.heads = {0, workload_.heads};
  const auto sinks =
      std::make_shared<const Array>(Array{scores, writer_.plan().sinks, 0, Layout::kPerHead});
  slots_.add(attend.o, {nullptr, sinks, tokens, attend.o.heads, writer_.operation()});
}

void AttentionCalls::add(const AttendBackward& attend) {
  if (!target_.stock) {
    AttentionCall call = whole_block(Pass::kBackward, attend.q, attend.k, attend.v);
    call.d_o = Arrays::view(*slots_.dense(attend.d_o));
    call.lse = Arrays::view(*slots_.dense(attend.lse));
    call.delta = Arrays::view(*slots_.dense(attend.delta));
    call.dq = Arrays::view(*slots_.to_overwrite(attend.dq));
    call.dk = Arrays::view(*slots_.to_overwrite(attend.dk));
    call.dv = Arrays::view(*slots_.to_overwrite(attend.dv));
    if (attend.q.elements() > 0 || attend.k.elements() > 0) add_step(std::move(call));
    return;
  }
  for (const Buffer* gradient : {&attend.dq, &attend.dk, &attend.dv}) slots_.clear(*gradient);
  for_each_call(Pass::kBackward, attend.q, attend.k, attend.v,
                [&](AttentionCall call, const Shard& queries, const Shard& keys) {
                  call.d_o = operand(slots_.readable(attend.d_o), queries.tokens, queries.heads);
                  call.o = operand(slots_.output_for(attend.delta, attend.d_o), queries.tokens,
                                   queries.heads);
                  call.lse = Arrays::view(*slots_.lse_by_head(attend.lse, queries));
                  const ArrayRef dq = result(attend.dq, queries);
                  const ArrayRef dk = result(attend.dk, keys);
                  const ArrayRef dv = result(attend.dv, keys);
                  call.dq = Arrays::view(*dq);
                  call.dk = Arrays::view(*dk);
                  call.dv = Arrays::view(*dv);
                  add_step(std::move(call));
                  slots_.add(attend.dq, arrays_.all_of(dq));
                  slots_.add(attend.dk, arrays_.all_of(dk));
                  slots_.add(attend.dv, arrays_.all_of(dv));
                });
  if (!target_.sinks || arrays_.sized(attend.q).elements() == 0) return;
  const TokenSet tokens = queries_with_sinks(attend.q.tokens, attend.k.tokens);
  if (tokens.empty()) return;
  const SinkGradient gradient{operand(slots_.readable(attend.lse), tokens, attend.q.heads),
                              operand(slots_.readable(attend.delta), tokens, attend.q.heads),
                              attend.q.heads.begin};
  Uses uses;
  uses.write(writer_.plan().sink_gradient);
  for (const int read :
       {writer_.plan().sinks, gradient.lse.allocation, gradient.delta.allocation}) {
    uses.read(read);
  }
  writer_.add(Stream::kCompute, std::move(uses), gradient);
}

}  // namespace attn2d::lowered
