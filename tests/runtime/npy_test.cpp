#include "attn2d/runtime/files/npy.hpp"

#include <array>

#include "support/helpers.hpp"

namespace attn2d::runtime_test {
namespace {

std::string npy_file(const std::string& header, const std::string& data, int version = 1) {
  std::string length(version == 1 ? 2 : 4, '\0');
  length[0] = static_cast<char>(header.size() % 256);
  length[1] = static_cast<char>(header.size() / 256);
  return "\x93NUMPY" + std::string{static_cast<char>(version), '\0'} + length + header + data;
}

std::string npy_header(const std::string& type, const std::string& shape,
                       const std::string& order = "False") {
  return "{'descr': " + type + ", 'fortran_order': " + order + ", 'shape': " + shape + ", }\n";
}

std::array<float, 2> row_at(const std::string& file, std::int64_t row) {
  std::array<float, 2> values{};
  NpyArray(file).read_row({&row, 1}, values);
  return values;
}

TEST(Npy, ReadsEveryWidthInBothByteOrders) {
  // 1 and -2.5, most significant byte first.
  const std::vector<std::pair<std::string, std::string>> numbers = {
      {{"\x3c\0", 2}, {"\xc1\0", 2}},
      {{"\x3f\x80\0\0", 4}, {"\xc0\x20\0\0", 4}},
      {{"\x3f\xf0\0\0\0\0\0\0", 8}, {"\xc0\x04\0\0\0\0\0\0", 8}}};
  for (const auto& [one, other] : numbers) {
    const std::string code = "f" + std::to_string(one.size()) + "'";
    const std::string little =
        std::string(one.rbegin(), one.rend()) + std::string(other.rbegin(), other.rend());
    EXPECT_THAT(row_at(npy_file(npy_header("'>" + code, "(1, 2)"), one + other), 0),
                testing::ElementsAre(1, -2.5));
    EXPECT_THAT(row_at(npy_file(npy_header("'<" + code, "(1, 2)"), little), 0),
                testing::ElementsAre(1, -2.5));
  }
}

TEST(Npy, ReadsBothMemoryOrdersAndEveryVersion) {
  const std::string zero_to_three("\0\0\x3c\0\x40\0\x42\0", 8);
  for (const int version : {1, 2, 3}) {
    EXPECT_THAT(row_at(npy_file(npy_header("'>f2'", "(2, 2)"), zero_to_three, version), 1),
                testing::ElementsAre(2, 3));
    EXPECT_THAT(row_at(npy_file(npy_header("'>f2'", "(2, 2)", "True"), zero_to_three, version), 1),
                testing::ElementsAre(1, 3));
  }
  const std::string other_writer = R"({"shape":(2L,2L,),"fortran_order":False,"descr":">f2"})";
  EXPECT_THAT(row_at(npy_file(other_writer, zero_to_three), 0), testing::ElementsAre(0, 1));
}

TEST(Npy, RefusesWhatIsNotOneArrayOfFloats) {
  const std::string four(4, '\0');
  const std::vector<std::pair<std::string, std::string>> cases = {
      {"1.0,2.0\n", "not a .npy file"},
      {"PK\x03\x04", "zip archive"},
      {npy_file(npy_header("'<f4'", "(1,)"), four, 4), "version 4"},
      {std::string("\x93NUMPY\2\0\xff\xff\xff\xff", 12), "past the limit"},
      {npy_file(npy_header("'<i4'", "(1,)"), four), "'<i4'"},
      {npy_file(npy_header("'|O'", "(1,)"), four), "'|O'"},
      {npy_file(npy_header("[('a', '<f4')]", "(1,)"), four), "records"},
      {npy_file(npy_header("'<f4'", "(2,)"), four), "cut short"},
      {npy_file(npy_header("'<f2'", "(1,)"), four), "takes 2 bytes, but 4 follow"},
      {npy_file(npy_header("'<f4'", "(-1,)"), four), "length of an axis"},
      {npy_file(npy_header("'<f4'", "(99999999999999999999,)"), four), "length of an axis"},
      {npy_file(npy_header("'<f4'", "(4611686018427387905,)"), four), "too large"},
      {npy_file(npy_header("'<f4'", "((1,),)"), four), "length of an axis"},
      {npy_file(npy_header("'<f4'", "(1,)", "1"), four), "True or False"},
      {npy_file(npy_header("'<f4'", "(1,), 'shape': (1,)"), four), "repeats 'shape'"},
      {npy_file(npy_header("'<f4'", "(1,), 'more': 1"), four), "unknown key 'more'"},
      {npy_file(npy_header("'<f4'", "(1,)") + "x", four), "nothing more"},
      {npy_file("{'descr': '<f4'}", four), "lacks"},
  };
  for (const auto& broken : cases) {
    EXPECT_THAT([&] { return NpyArray(broken.first); }, is_refused_with(broken.second));
  }
}

TEST(Npy, ReadsWhatItWritesAndRefusesEveryShorterFile) {
  const std::string header = npy_float32_header({3, 2});
  EXPECT_EQ(header.size() % 64, 0);
  const std::string file = header + std::string(24, '\0');
  EXPECT_EQ(NpyArray(file).shape(), (Shape{3, 2}));
  for (std::size_t length = 0; length < file.size(); ++length) {
    EXPECT_THROW(NpyArray(file.substr(0, length)), InputError) << length;
  }
}

}  // namespace
}  // namespace attn2d::runtime_test
