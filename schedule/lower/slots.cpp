#include "attn2d/schedule/lower/slots.hpp"

#include <algorithm>
#include <utility>

namespace attn2d::lowered {
namespace {

// Terms wait until there are more of them than this. With n at once, the fp32 sum costs 4 / n of
// what reading them does. Longer shards would gain nothing by it, as their kernels take so long.
constexpr std::int64_t kMostWaitingCopies = 8;  ///< of the sum's own size
constexpr std::int64_t kMostWaitingBytes = std::int64_t{256} << 20;
constexpr int kMostTerms = kMostAddresses / 2 - 1;  ///< O and log-sum-exp; one pair is the target

bool has_shape_of(const Buffer& left, const Buffer& right) {
  return left.tokens.size() == right.tokens.size() && left.heads == right.heads;
}

bool covers(const Term& term, const Buffer& buffer) {
  return term.data && term.tokens.size() == buffer.tokens.size() && term.heads == buffer.heads;
}

bool is_one_array(const Terms& terms, const Buffer& buffer) {
  return terms.size() == 1 && covers(terms.front(), buffer);
}

bool takes_too_much_room(const Terms& terms, const Buffer& sum) {
  std::int64_t vectors = 0;
  std::int64_t bytes = 0;
  for (const Term& term : terms) {
    // An fp32 sum that comes first will be added to in place.
    if (!term.data || (&term == terms.data() && term.data->holds.type == DataType::kFp32)) continue;
    vectors += term.tokens.size() * term.heads.size();
    bytes += term.data->holds.bytes();
  }
  return std::ssize(terms) >= kMostTerms || (terms.size() > 1 && bytes > kMostWaitingBytes) ||
         vectors > kMostWaitingCopies * sum.tokens.size() * sum.heads.size();
}

}  // namespace

Slots::Slots(PlanWriter& writer, Arrays& arrays, int count, bool defers)
    : writer_(writer), arrays_(arrays), slots_(count), defers_(defers) {}

void Slots::end_pass() {
  for (Slot& slot : slots_) slot.home_is_of_earlier_pass = true;
}

void Slots::clear(const Buffer& buffer) { end_operation(assign(buffer, {})); }

void Slots::copy(const Buffer& from, const Buffer& to) {
  const Buffer common = common_part(from, to);
  if (common.elements() == 0) return;
  if (!has_shape_of(common, to)) {
    Terms terms = terms_within(sum_of(from), to);
    Sum sum{arrays_.all_of(to_change(to)), std::move(terms)};
    sum.target.tokens = common.tokens;
    sum.target.heads = common.heads;
    return arrays_.combine(stream_, {&sum, 1});
  }
  // A merge that still waits goes straight to the type of its result.
  const Value& source = *value_of(from);
  if (!defers_ || !source.lse || from.tensor != Tensor::kO || !has_shape_of(from, to) ||
      slots_[source.lse->slot].value.get() != &source) {
    return end_operation(assign(to, terms_within(sum_of(from), to)));
  }
  Value& value = assign(to, source.terms);
  value.lse = source.lse;
  slots_[source.lse->slot].value = slots_[to.slot].value;
  end_operation(value);
}

void Slots::accumulate(const Buffer& from, const Buffer& to) {
  if (common_part(from, to).elements() == 0) return;
  Terms terms = terms_within(sum_of(from), to);
  Value& value = sum_of(to);
  for (Term& term : terms) add(value, std::move(term));
  end_operation(value);
}

void Slots::merge(const Merge& merge) {
  if (common_part(merge.from_o, merge.to_o).elements() == 0) return;
  Terms terms = terms_within(merge_of(merge.from_o, merge.from_lse), merge.to_o);
  Value& value = merge_of(merge.to_o, merge.to_lse);
  for (Term& term : terms) add(value, std::move(term));
  end_operation(value);
}

void Slots::row_dot(const RowDot& row_dot) {
  ArrayRef o = dense(row_dot.o);
  ArrayRef d_o = dense(row_dot.d_o);
  Value& delta = assign(row_dot.delta, {});
  delta.o = std::move(o);
  delta.d_o = std::move(d_o);
  if (!defers_ || row_dot.o.type != row_dot.d_o.type) sum_of(row_dot.delta).o = nullptr;
}

void Slots::clear_merged(const Buffer& o, const Buffer& lse) {
  forget(lse);
  assign(o, {}).lse = lse;
  slots_[lse.slot].value = slots_[o.slot].value;
}

void Slots::add(const Buffer& buffer, Term term) { add(*value_of(buffer), std::move(term)); }

ArrayRef Slots::lse_by_head(const Buffer& lse, const Shard& shard) {
  const auto serves = [&](const ArrayRef& array) {
    return array->layout == Layout::kByHead && array->holds.heads == shard.heads &&
           array->holds.tokens == shard.tokens;
  };
  ArrayRef whole = readable(lse);
  if (serves(whole)) return whole;
  std::vector<ArrayRef>& taken = sum_of(lse).by_head;
  if (const auto known = std::ranges::find_if(taken, serves); known != taken.end()) return *known;
  return taken.emplace_back(arrays_.gathered(whole, shard.tokens, shard.heads, Layout::kByHead));
}

ArrayRef Slots::output_for(const Buffer& delta, const Buffer& d_o) {
  if (const ArrayRef& known = value_of(delta)->o) return known;
  const ArrayRef row_sums = dense(delta);
  const ArrayRef gradient = dense(d_o);
  const ArrayRef o = arrays_.make(gradient->holds);
  add_delta(*o, *gradient, *row_sums, true);
  return value_of(delta)->o = o;
}

ArrayRef Slots::readable(const Buffer& buffer) {
  Value& value = sum_of(buffer);
  if (!is_one_array(value.terms, buffer) || value.terms.front().data->holds.type != buffer.type) {
    combine(value, true);
  }
  return value.terms.front().data;
}

ArrayRef Slots::dense(const Buffer& buffer) {
  ArrayRef array = readable(buffer);
  // Another slot's home is not lent: a receive would need new memory, and none would be reused.
  const bool own = array == slots_[buffer.slot].home || is_from_kernel(*array);
  if (own && array->layout == Layout::kByRow && has_shape_of(array->holds, buffer)) return array;
  combine(sum_of(buffer), true);
  return slots_[buffer.slot].home;
}

ArrayRef Slots::to_change(const Buffer& buffer) {
  Value& value = sum_of(buffer);
  combine(value, true);
  value.o = nullptr;
  value.by_head.clear();
  return slots_[buffer.slot].home;
}

ArrayRef Slots::to_overwrite(const Buffer& buffer) {
  Value& value = assign(buffer, {});
  value.terms.push_back(arrays_.all_of(renew_home(buffer, stream_)));
  return value.terms.front().data;
}

const Slots::ValueRef& Slots::value_of(const Buffer& buffer) {
  const ValueRef& value = slots_.at(buffer.slot).value;
  const bool is_of_merge = value && value->lse && buffer.tensor == Tensor::kLse;
  // An input, the first part of a buffer that is filled in parts, or what a reader has skipped.
  if (!value || !(is_of_merge ? *value->lse : value->data).holds_same_as(buffer)) {
    to_overwrite(buffer);
  }
  return value;
}

Slots::Value& Slots::assign(const Buffer& buffer, Terms terms) {
  forget(buffer);
  ValueRef& value = slots_[buffer.slot].value;
  value = std::make_shared<Value>(Value{.data = buffer, .terms = std::move(terms)});
  return *value;
}

/// The stream waits for the slot's readers even where it will write elsewhere. That is how a
/// schedule's double buffers keep one stream from running ahead, and so bound its memory.
void Slots::forget(const Buffer& buffer) {
  Slot& slot = slots_.at(buffer.slot);
  if (slot.home) writer_.follow_uses(stream_, slot.home->allocation);
  if (slot.value && slot.value->terms.size() == 1 && slot.value->terms.front().data) {
    writer_.follow_uses(stream_, slot.value->terms.front().data->allocation);
  }
  slot.value = nullptr;
}

Slots::Value& Slots::sum_of(const Buffer& buffer) {
  if (const ValueRef merged = value_of(buffer); merged->lse) {
    if (!is_one_array(merged->terms, merged->data)) combine(*merged, true);
    const auto part = [&](const Buffer& half, ArrayRef Term::*array) {
      if (slots_[half.slot].value != merged) return;
      Term term = merged->terms.front();
      term.data = term.*array;
      term.lse = nullptr;
      slots_[half.slot].value = std::make_shared<Value>(Value{.data = half, .terms = {term}});
    };
    part(merged->data, &Term::data);
    part(*merged->lse, &Term::lse);
  }
  Value& value = *slots_[buffer.slot].value;
  if (value.d_o) {
    value.terms = {arrays_.all_of(renew_home(buffer, Stream::kCompute))};
    add_delta(*value.o, *std::exchange(value.d_o, nullptr), *value.terms.front().data, false);
  }
  return value;
}

Slots::Value& Slots::merge_of(const Buffer& o, const Buffer& lse) {
  if (value_of(o).get() == value_of(lse).get() && value_of(o)->lse) return *value_of(o);
  Terms terms;
  if (!sum_of(o).terms.empty() || !sum_of(lse).terms.empty()) {
    ArrayRef data = readable(o);
    ArrayRef row_sums = readable(lse);
    if (!has_shape_of(data->holds, row_sums->holds)) {
      data = dense(o);
      row_sums = dense(lse);
    }
    terms.push_back({data, row_sums, o.tokens, o.heads, writer_.operation()});
  }
  const auto value = std::make_shared<Value>(Value{o, lse, std::move(terms), {}, {}, {}});
  return *(slots_[o.slot].value = slots_[lse.slot].value = value);
}

Terms Slots::terms_within(Value& from, const Buffer& to) {
  const bool fewer_tokens = to.tokens.size() < from.data.tokens.size();
  if (fewer_tokens && !from.terms.empty() && !is_one_array(from.terms, from.data)) {
    combine(from, true);
  }
  Terms terms = from.terms;
  for (Term& term : terms) {
    if (fewer_tokens) term.tokens = to.tokens;
    term.heads = common_heads(term.heads, to.heads);
    if (!term.data || !is_from_kernel(*term.data)) term.operation = writer_.operation();
  }
  std::erase_if(terms, [](const Term& term) { return term.heads.size() == 0; });
  return terms;
}

void Slots::add(Value& value, Term term) {
  value.terms.push_back(std::move(term));
  if (defers_ && takes_too_much_room(value.terms, value.data)) combine(value, false);
}

void Slots::end_operation(Value& value) {
  if (!defers_ || stream_ != Stream::kCompute) combine(value, true, stream_);
}

void Slots::combine(Value& value, bool final, Stream stream) {
  const DataType type = final ? value.data.type : DataType::kFp32;
  Sum sum{.sources = std::exchange(value.terms, {})};
  if (!sum.sources.empty()) {
    const Term& first = sum.sources.front();
    sum.in_place = covers(first, value.data) && may_change(first.data, value.data, type) &&
                   (!value.lse || may_change(first.lse, *value.lse, DataType::kFp32));
  }
  if (sum.in_place) {
    sum.target = std::move(sum.sources.front());
    sum.sources.erase(sum.sources.begin());
  } else {
    sum.target = arrays_.all_of(
        target_for(value, value.data, type, stream),
        value.lse ? target_for(value, *value.lse, DataType::kFp32, stream) : nullptr);
  }
  arrays_.combine(stream, {&sum, 1});
  value.terms.push_back(std::move(sum.target));
}

ArrayRef Slots::target_for(const Value& value, const Buffer& buffer, DataType type, Stream stream) {
  if (type == buffer.type && slots_[buffer.slot].value.get() == &value) {
    return renew_home(buffer, stream);
  }
  Buffer apart = arrays_.sized(buffer);
  apart.type = type;
  return arrays_.make(apart);
}

ArrayRef Slots::renew_home(const Buffer& buffer, Stream stream) {
  Slot& slot = slots_[buffer.slot];
  const Buffer holds = arrays_.sized(buffer);
  const bool is_free = slot.home.use_count() == 1 && slot.home->holds.type == buffer.type;
  if (is_free && !slot.home_is_of_earlier_pass) {
    writer_.grow(slot.home->allocation, holds.elements());
    return slot.home = std::make_shared<const Array>(Array{holds, slot.home->allocation});
  }
  if (slot.home) writer_.follow_uses(stream, slot.home->allocation);
  slot.home_is_of_earlier_pass = false;
  return slot.home = arrays_.make(holds);
}

/// Only a term holds it, and the slot if it has the slot's type.
bool Slots::may_change(const ArrayRef& array, const Buffer& buffer, DataType type) const {
  if (array->holds.type != type || array->holds.slot != buffer.slot || is_from_kernel(*array) ||
      !has_shape_of(array->holds, buffer)) {
    return false;
  }
  const Slot& slot = slots_[buffer.slot];
  if (type != buffer.type) return array.use_count() == 1;
  return array == slot.home && array.use_count() == 2 && !slot.home_is_of_earlier_pass;
}

bool Slots::is_from_kernel(const Array& array) const {
  return writer_.plan().allocations[array.allocation].from_kernel;
}

void Slots::add_delta(const Array& o, const Array& d_o, const Array& delta, bool makes_o) {
  if (o.holds.elements() == 0) return;
  Uses uses;
  uses.write((makes_o ? o : delta).allocation);
  for (const Array* array : {&o, &d_o, &delta}) uses.read(array->allocation);
  writer_
      .add(Stream::kCompute, std::move(uses),
           Delta{Arrays::view(o), Arrays::view(d_o), Arrays::view(delta), makes_o})
      .moved_bytes = o.holds.bytes() + d_o.holds.bytes() + delta.holds.bytes();
}

View read_view(Slots& slots, const Buffer& buffer, Uses& uses) {
  if (!buffer.exists()) return {};
  const View view = Arrays::view(*slots.dense(buffer));
  uses.read(view.allocation);
  return view;
}

View written_view(Slots& slots, const Buffer& buffer, Uses& uses) {
  if (!buffer.exists()) return {};
  const View view = Arrays::view(*slots.to_overwrite(buffer));
  uses.write(view.allocation);
  return view;
}

}  // namespace attn2d::lowered
