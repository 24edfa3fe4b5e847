#include "attn2d/support/nesting.hpp"
#include "attn2d/support/text.hpp"
#include "fuzz.hpp"

void attn2d::fuzz_one(std::string_view input) {
  require(printable(input).find('\x1b') == std::string::npos);
  const std::string text = to_valid_utf8(decode_text(std::string(input)));
  require(to_valid_utf8(text) == text && text.find('\r') == std::string::npos);
  check_nesting(text, input.size() % 2 == 0 ? Syntax::kJson : Syntax::kToml, "input");
}
