#include "attn2d/runtime/files/npy.hpp"

#include <fmt/ranges.h>

#include <algorithm>
#include <array>
#include <bit>
#include <charconv>
#include <cstring>
#include <set>

#include "attn2d/kernels/cpu/elements.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/text.hpp"

namespace attn2d {
namespace {

constexpr std::string_view kNpyMagic = "\x93NUMPY";
constexpr std::size_t kMaxNpyHeaderBytes = 65535;
constexpr std::size_t kMaxNpyAxes = 32;
constexpr char kNativeOrder = std::endian::native == std::endian::little ? '<' : '>';

/// Reads the few Python literals that a header holds.
class LiteralReader {
 public:
  explicit LiteralReader(std::string_view text) : rest_(trim(text)) {}

  bool at_end() const { return rest_.empty(); }

  bool accept(std::string_view token) {
    if (!rest_.starts_with(token)) return false;
    skip(token.size());
    return true;
  }

  void expect(std::string_view token) {
    if (!accept(token)) fail(quote(token));
  }

  /// Calls `read_item` for each item between brackets; a last comma is allowed.
  template <typename ReadItem>
  void items(std::string_view open, std::string_view close, ReadItem read_item) {
    expect(open);
    while (!accept(close)) {
      read_item();
      if (!accept(",")) return expect(close);
    }
  }

  std::string_view string() {
    const bool opens = rest_.starts_with('\'') || rest_.starts_with('"');
    const std::size_t end = opens ? rest_.find(rest_[0], 1) : std::string_view::npos;
    if (end == std::string_view::npos) fail("a string");
    const std::string_view text = rest_.substr(1, end - 1);
    skip(end + 1);
    return text;
  }

  bool truth() {
    if (accept("True")) return true;
    if (!accept("False")) fail("True or False");
    return false;
  }

  std::int64_t length() {
    std::int64_t value = 0;
    const auto [end, error] = std::from_chars(rest_.data(), rest_.data() + rest_.size(), value);
    if (error != std::errc() || value < 0) fail("the length of an axis");
    skip(end - rest_.data());
    accept("L");  // as Python 2 wrote it
    return value;
  }

  [[noreturn]] void fail(const std::string& expected) const {
    throw InputError(fmt::format("its header is damaged: expected {} at {}", expected,
                                 at_end() ? "its end" : quote(rest_)));
  }

 private:
  void skip(std::size_t count) { rest_ = trim(rest_.substr(count)); }

  std::string_view rest_;
};

/// Takes the magic, version, length and header off the front of `bytes`, and returns the header.
std::string_view take_npy_header(std::string_view& bytes) {
  if (bytes.starts_with("PK")) {
    throw InputError("it is a zip archive, as from numpy.savez or torch.save; use numpy.save");
  }
  if (!bytes.starts_with(kNpyMagic)) {
    throw InputError("it is not a .npy file; write it with numpy.save");
  }
  const auto take = [&](std::size_t count) {
    if (count > bytes.size()) throw InputError("it ends within its header");
    const std::string_view taken = bytes.substr(0, count);
    bytes.remove_prefix(count);
    return taken;
  };
  take(kNpyMagic.size());
  const int version = static_cast<unsigned char>(take(2)[0]);
  if (version < 1 || version > 3) {
    throw InputError(fmt::format("it has .npy version {}, and only 1 to 3 are known", version));
  }
  std::size_t length = 0;
  int shift = 0;
  for (const unsigned char byte : take(version == 1 ? 2 : 4)) {
    length |= std::size_t{byte} << shift;
    shift += 8;
  }
  if (length > kMaxNpyHeaderBytes) {
    throw InputError(
        fmt::format("its header has {} bytes, past the limit of {}", length, kMaxNpyHeaderBytes));
  }
  return take(length);
}

}  // namespace

std::string format_shape(const Shape& shape) {
  return fmt::format("({}{})", fmt::join(shape, ", "), shape.size() == 1 ? "," : "");
}

NpyArray::NpyArray(std::string_view bytes) {
  parse_header(take_npy_header(bytes));
  data_ = bytes;

  strides_.resize(shape_.size());
  std::int64_t elements = 1;
  std::int64_t data_bytes = element_bytes_;
  for (std::size_t i = 0; i < shape_.size(); ++i) {
    const std::size_t axis = fortran_order_ ? i : shape_.size() - 1 - i;
    if (__builtin_mul_overflow(data_bytes, shape_[axis], &data_bytes)) {
      throw InputError(fmt::format("its shape {} is too large", format_shape(shape_)));
    }
    strides_[axis] = elements;
    elements *= shape_[axis];
  }
  if (data_bytes != std::ssize(data_)) {
    throw InputError(fmt::format("its shape {} takes {} bytes, but {} follow the header{}",
                                 format_shape(shape_), data_bytes, data_.size(),
                                 data_bytes > std::ssize(data_) ? "; the file is cut short" : ""));
  }
}

void NpyArray::parse_header(std::string_view header) {
  LiteralReader reader(header);
  std::set<std::string_view> keys;
  reader.items("{", "}", [&] {
    const std::string_view key = reader.string();
    reader.expect(":");
    if (!keys.insert(key).second)
      throw InputError(fmt::format("its header repeats {}", quote(key)));
    if (key == "descr") {
      if (reader.accept("[")) throw InputError("it holds records, not plain floats");
      parse_element_type(reader.string());
    } else if (key == "fortran_order") {
      fortran_order_ = reader.truth();
    } else if (key == "shape") {
      reader.items("(", ")", [&] {
        if (shape_.size() == kMaxNpyAxes) reader.fail(fmt::format("at most {} axes", kMaxNpyAxes));
        shape_.push_back(reader.length());
      });
    } else {
      throw InputError(fmt::format("its header has the unknown key {}", quote(key)));
    }
  });
  if (!reader.at_end()) reader.fail("nothing more");
  if (keys.size() != 3) throw InputError("its header lacks 'descr', 'fortran_order' or 'shape'");
}

void NpyArray::parse_element_type(std::string_view description) {
  std::string_view code = description;
  if (code.find_first_of("<>=|") == 0) {
    swaps_bytes_ = (code[0] == '<' || code[0] == '>') && code[0] != kNativeOrder;
    code.remove_prefix(1);
  }
  if (code != "f2" && code != "f4" && code != "f8") {
    throw InputError(fmt::format(
        "its elements are {}; save it as float16, float32 or float64, as with astype('float32')",
        quote(description)));
  }
  element_bytes_ = code[1] - '0';
}

float NpyArray::element_at(std::int64_t offset) const {
  alignas(double) std::array<char, sizeof(double)> bytes{};
  std::memcpy(bytes.data(), data_.data() + offset * element_bytes_, element_bytes_);
  if (swaps_bytes_) std::reverse(bytes.begin(), bytes.begin() + element_bytes_);
  if (element_bytes_ == sizeof(double)) return static_cast<float>(std::bit_cast<double>(bytes));
  if (element_bytes_ == 2) return cpu::load_element(bytes.data(), DataType::kFp16, 0);
  float value = 0;
  std::memcpy(&value, bytes.data(), sizeof value);
  return value;
}

void NpyArray::read_row(std::span<const std::int64_t> index, std::span<float> row) const {
  std::int64_t offset = 0;
  for (std::size_t axis = 0; axis < index.size(); ++axis) offset += index[axis] * strides_[axis];
  for (float& value : row) {
    value = element_at(offset);
    offset += strides_.back();
  }
}

std::string npy_float32_header(const Shape& shape) {
  std::string header = fmt::format("{{'descr': '{}f4', 'fortran_order': False, 'shape': {}, }}",
                                   kNativeOrder, format_shape(shape));
  // The data starts at a multiple of 64 bytes, after a line end.
  const std::size_t unpadded = kNpyMagic.size() + 4 + header.size() + 1;
  header.append((64 - unpadded % 64) % 64, ' ').push_back('\n');
  const std::array<char, 4> version_and_length = {1, 0, static_cast<char>(header.size() % 256),
                                                  static_cast<char>(header.size() / 256)};
  return std::string(kNpyMagic).append(version_and_length.data(), version_and_length.size()) +
         header;
}

}  // namespace attn2d
