#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <string_view>
#include <vector>

// NumPy's .npy format, versions 1 to 3, for arrays of floating-point numbers.
namespace attn2d {

using Shape = std::vector<std::int64_t>;

/// As Python prints a tuple: "(2, 3)" or "(5,)".
std::string format_shape(const Shape& shape);

/// A view of a .npy file's bytes: float16, float32 or float64, in either memory and byte order.
class NpyArray {
 public:
  /// Throws InputError unless `bytes` are exactly one such array. They must outlive the view.
  explicit NpyArray(std::string_view bytes);

  const Shape& shape() const { return shape_; }
  /// The elements along the last axis, at `index` on the axes before it.
  void read_row(std::span<const std::int64_t> index, std::span<float> row) const;

 private:
  void parse_header(std::string_view header);
  void parse_element_type(std::string_view description);
  float element_at(std::int64_t offset) const;

  Shape shape_;
  Shape strides_;  ///< in elements
  int element_bytes_ = 0;
  bool swaps_bytes_ = false;
  bool fortran_order_ = false;
  std::string_view data_;
};

/// What precedes the data of a float32 array in C order and this machine's byte order.
std::string npy_float32_header(const Shape& shape);

}  // namespace attn2d
