#pragma once

#include <functional>
#include <numeric>
#include <span>
#include <vector>

namespace attn2d {

/// The items 0 to item_count - 1, grouped by a key below key_count. Made in linear time.
class Grouping {
 public:
  /// It keeps `value_of` each item, which spares its readers a step through memory.
  template <typename KeyOf, typename ValueOf = std::identity>
  Grouping(std::size_t item_count, std::size_t key_count, KeyOf key_of, ValueOf value_of = {})
      : bounds_(key_count + 2, 0), items_(item_count) {
    for (std::size_t item = 0; item < item_count; ++item) ++bounds_[key_of(item) + 2];
    std::partial_sum(bounds_.begin(), bounds_.end(), bounds_.begin());
    for (std::size_t item = 0; item < item_count; ++item) {
      items_[bounds_[key_of(item) + 1]++] = static_cast<int>(value_of(item));
    }
  }

  /// In the order of the items.
  std::span<const int> operator[](std::size_t key) const {
    return {items_.data() + bounds_[key], items_.data() + bounds_[key + 1]};
  }

 private:
  std::vector<int> bounds_;
  std::vector<int> items_;
};

}  // namespace attn2d
