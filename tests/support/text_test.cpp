#include "attn2d/support/text.hpp"

#include "attn2d/support/nesting.hpp"
#include "support/helpers.hpp"

namespace attn2d {
namespace {

template <typename Unit>
std::string encoded(std::basic_string_view<Unit> units, bool big_endian) {
  std::string bytes;
  for (const Unit unit : units) {
    for (std::size_t i = 0; i < sizeof unit; ++i) {
      bytes += static_cast<char>(unit >> 8 * (big_endian ? sizeof unit - 1 - i : i));
    }
  }
  return bytes;
}

TEST(DecodeText, EveryEncodingGivesTheSameText) {
  const std::u16string_view utf16 = u"\uFEFFa = 25\u00B5s\r\n# \u6F22\U0001F680\r";
  const std::u32string_view utf32 = U"\uFEFFa = 25\u00B5s\r\n# \u6F22\U0001F680\r";
  const std::string clean = "a = 25\u00B5s\n# \u6F22\U0001F680\n";
  for (const bool big_endian : {false, true}) {
    EXPECT_EQ(decode_text(encoded(utf16, big_endian)), clean);
    EXPECT_EQ(decode_text(encoded(utf32, big_endian)), clean);
    EXPECT_THAT([&] { decode_text(encoded(utf16.substr(1), big_endian)); },
                is_refused_with("without a byte-order mark"));
  }
  EXPECT_EQ(decode_text("\xEF\xBB\xBF" + clean), clean);
  EXPECT_EQ(to_valid_utf8("25\xB5s"), "25\u00B5s");
  const std::u16string many_blocks = u"\uFEFF" + std::u16string(9000, u'\u6F22');
  EXPECT_EQ(decode_text(encoded(std::u16string_view(many_blocks), true)).size(), 3 * 9000);
}

TEST(DecodeText, RefusesWhatIsNotText) {
  EXPECT_THAT([] { decode_text(std::string("hello\0world", 11)); }, is_refused_with("binary"));
  EXPECT_THAT([] { decode_text("\x1F\x8B\x08"); }, is_refused_with("compressed"));
  EXPECT_THAT([] { decode_text("\xFF\xFE\x41\x41\x41"); }, is_refused_with("damaged UTF-16"));
  EXPECT_THAT([] { decode_text("\xFF\xFE\x01\xD8\x41\x41"); }, is_refused_with("damaged UTF-16"));
}

TEST(Text, OverlongFormsAndSurrogatesAreNotValidUtf8) {
  EXPECT_EQ(to_valid_utf8("\xE0\xA0"), "\u00E0\u00A0");
  EXPECT_EQ(to_valid_utf8("\xC0\xAF"), "\u00C0\u00AF");
  EXPECT_EQ(to_valid_utf8("\xED\xA0\xA1"), "\u00ED\u00A0\u00A1");
}

TEST(Text, QuotesCannotSteerATerminal) {
  EXPECT_EQ(quote("a\x1b[2J\n\u009B\u00E9"), "'a\\x1b[2J\\x0a\\x9b\u00E9'");
  EXPECT_LT(quote(std::string(100000, 'x')).size(), 300);
}

TEST(Nesting, RefusesDepthWithItsLine) {
  const std::string at_limit(kMaxNesting, '[');
  EXPECT_NO_THROW(check_nesting(at_limit, Syntax::kJson, "f"));
  EXPECT_THAT([&] { check_nesting("\n{" + at_limit, Syntax::kJson, "f"); },
              is_refused_with("f:2:"));
  std::string key = "a";
  for (int part = 0; part <= kMaxNesting; ++part) key += ".\"a\"";
  EXPECT_THAT([&] { check_nesting(key, Syntax::kToml, "f"); }, is_refused_with("limit of 64"));
}

TEST(Nesting, StringsAndCommentsNeitherCountNorHide) {
  const std::string deep(100, '[');
  const std::vector<std::pair<std::string, Syntax>> quiet = {
      {R"("\")" + deep + R"(")", Syntax::kJson}, {"/* \" " + deep + " */", Syntax::kJson},
      {"// " + deep + "\n", Syntax::kJson},      {"# it's " + deep + "\n", Syntax::kToml},
      {"a = '" + deep + "\\'", Syntax::kToml},   {"a = '''\n" + deep + "''''", Syntax::kToml}};
  for (const auto& sample : quiet) {
    EXPECT_NO_THROW(check_nesting(sample.first, sample.second, "f")) << sample.first;
    EXPECT_THROW(check_nesting(sample.first + deep, sample.second, "f"), InputError)
        << sample.first;
  }
}

}  // namespace
}  // namespace attn2d
