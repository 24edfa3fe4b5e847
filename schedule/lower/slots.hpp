#pragma once

#include <memory>
#include <optional>
#include <vector>

#include "attn2d/schedule/lower/arrays.hpp"

namespace attn2d::lowered {

/// What each slot of a program holds, as its operations are lowered one after another.
///
/// With stock kernels a slot holds a list of terms, and merging, adding, copying and clearing only
/// change that list. Memory is written when a kernel or a transfer needs the result, or when the
/// terms take too much room. One pass then reads them all, and only their own rows.
class Slots {
 public:
  Slots(PlanWriter& writer, Arrays& arrays, int count, bool defers);

  /// The stream of the operation that is being lowered. Only the compute stream's work waits.
  void set_stream(Stream stream) { stream_ = stream; }
  /// Keeps the backward pass from writing to the forward pass's memory, which would be saved.
  void end_pass();

  // The schedule's operations.
  void clear(const Buffer& buffer);
  void copy(const Buffer& from, const Buffer& to);
  void accumulate(const Buffer& from, const Buffer& to);
  void merge(const Merge& merge);
  void row_dot(const RowDot& row_dot);

  // For stock calls, whose results become terms.
  void clear_merged(const Buffer& o, const Buffer& lse);
  /// `buffer` is O, if the term has log-sum-exp.
  void add(const Buffer& buffer, Term term);
  ArrayRef lse_by_head(const Buffer& lse, const Shard& shard);
  /// An O with rowsum(d_o * O) = delta.
  ArrayRef output_for(const Buffer& delta, const Buffer& d_o);

  /// To read: it has the buffer's type, and may hold more, in any layout.
  ArrayRef readable(const Buffer& buffer);
  /// To read: exactly the buffer, in an allocation of its own.
  ArrayRef dense(const Buffer& buffer);
  /// To write a part of.
  ArrayRef to_change(const Buffer& buffer);
  /// To write the whole of.
  ArrayRef to_overwrite(const Buffer& buffer);

 private:
  /// A sum of terms. With `lse` it is a merge, which the slots of O and of log-sum-exp share.
  struct Value {
    Buffer data;
    std::optional<Buffer> lse;
    Terms terms;
    ArrayRef o, d_o;                ///< of a delta: what it is made of; d_o until it is computed
    std::vector<ArrayRef> by_head;  ///< of a log-sum-exp: the parts that calls have taken
  };
  using ValueRef = std::shared_ptr<Value>;
  struct Slot {
    ValueRef value;
    ArrayRef home;  ///< where it is written, again and again
    bool home_is_of_earlier_pass = false;
  };

  const ValueRef& value_of(const Buffer& buffer);
  Value& assign(const Buffer& buffer, Terms terms);
  void forget(const Buffer& buffer);
  /// The buffer's value alone, with a merge or a row dot done.
  Value& sum_of(const Buffer& buffer);
  Value& merge_of(const Buffer& o, const Buffer& lse);
  Terms terms_within(Value& from, const Buffer& to);
  void add(Value& value, Term term);
  void end_operation(Value& value);

  /// Leaves one term in memory. Unless it is `final`, that is fp32. Work that has waited is the
  /// compute stream's, whichever stream asks for its result.
  void combine(Value& value, bool final, Stream stream = Stream::kCompute);
  ArrayRef target_for(const Value& value, const Buffer& buffer, DataType type, Stream stream);
  ArrayRef renew_home(const Buffer& buffer, Stream stream);
  bool may_change(const ArrayRef& array, const Buffer& buffer, DataType type) const;
  bool is_from_kernel(const Array& array) const;
  void add_delta(const Array& o, const Array& d_o, const Array& delta, bool makes_o);

  PlanWriter& writer_;
  Arrays& arrays_;
  std::vector<Slot> slots_;
  bool defers_;
  Stream stream_ = Stream::kCompute;
};

// Dense operands of a step that writes where it is told. A buffer that does not exist has no view.
View read_view(Slots& slots, const Buffer& buffer, Uses& uses);
View written_view(Slots& slots, const Buffer& buffer, Uses& uses);

}  // namespace attn2d::lowered
