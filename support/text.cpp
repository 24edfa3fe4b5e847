#include "attn2d/support/text.hpp"

#include <fmt/format.h>
#include <fmt/ranges.h>
#include <iconv.h>

#include <array>
#include <cerrno>
#include <cstdint>

#include "attn2d/support/errors.hpp"

namespace attn2d {
namespace {

using namespace std::string_view_literals;

/// Moves the start of `bytes` to the end of `utf8`, up to the first that are not in `encoding`.
void convert_valid_start(std::string_view& bytes, const char* encoding, std::string& utf8) {
  iconv_t converter = iconv_open("UTF-8", encoding);
  if (reinterpret_cast<std::intptr_t>(converter) == -1) {
    throw RunError(fmt::format("this system's iconv cannot read {}", encoding));
  }
  char* from = const_cast<char*>(bytes.data());
  std::size_t unread = bytes.size();
  std::array<char, 4096> block{};
  for (bool more = true; more;) {
    char* to = block.data();
    std::size_t room = block.size();
    more = iconv(converter, &from, &unread, &to, &room) != 0 && errno == E2BIG;
    utf8.append(block.data(), to);
  }
  iconv_close(converter);
  bytes = {from, unread};
}

/// UTF-32's little-endian mark starts with UTF-16's, so it comes first.
constexpr std::pair<std::string_view, const char*> kWideMarks[] = {{"\xFF\xFE\0\0"sv, "UTF-32"},
                                                                   {"\0\0\xFE\xFF"sv, "UTF-32"},
                                                                   {"\xFF\xFE", "UTF-16"},
                                                                   {"\xFE\xFF", "UTF-16"}};

void make_line_ends_unix(std::string& text) {
  std::size_t kept = 0;
  for (std::size_t i = 0; i < text.size(); ++i) {
    if (text[i] == '\r' && text[i + 1] == '\n') continue;
    text[kept++] = text[i] == '\r' ? '\n' : text[i];
  }
  text.resize(kept);
}

}  // namespace

std::string_view trim(std::string_view text) {
  constexpr std::string_view kSpaces = " \t\n\r\f\v";
  const std::size_t first = text.find_first_not_of(kSpaces);
  if (first == std::string_view::npos) return {};
  return text.substr(first, text.find_last_not_of(kSpaces) - first + 1);
}

std::string join(const std::vector<std::string>& parts, std::string_view separator) {
  return fmt::format("{}", fmt::join(parts, separator));
}

std::string to_valid_utf8(std::string_view text) {
  std::string result;
  convert_valid_start(text, "UTF-8", result);
  while (!text.empty()) {
    std::string_view stray = text.substr(0, 1);
    text.remove_prefix(1);
    convert_valid_start(stray, "ISO-8859-1", result);
    convert_valid_start(text, "UTF-8", result);
  }
  return result;
}

std::string printable(std::string_view text) {
  const std::string valid = to_valid_utf8(text);
  std::string result;
  for (std::size_t i = 0; i < valid.size(); ++i) {
    const bool c1_control = valid[i] == '\xC2' && static_cast<unsigned char>(valid[i + 1]) < 0xA0;
    if (c1_control) ++i;
    const auto byte = static_cast<unsigned char>(valid[i]);
    if (c1_control || byte < 0x20 || byte == 0x7F) {
      result += fmt::format("\\x{:02x}", byte);
    } else {
      result += valid[i];
    }
  }
  return result;
}

std::string quote(std::string_view text) {
  constexpr std::size_t kLongestQuote = 200;
  return fmt::format("'{}{}'", printable(text.substr(0, kLongestQuote)),
                     text.size() > kLongestQuote ? "..." : "");
}

std::string decode_text(std::string bytes) {
  if (bytes.starts_with("\x1F\x8B") || bytes.starts_with("PK\x03\x04")) {
    throw InputError("it is compressed; unpack it first");
  }
  for (const auto& [mark, encoding] : kWideMarks) {
    if (!bytes.starts_with(mark)) continue;
    std::string_view wide = bytes;
    std::string utf8;
    convert_valid_start(wide, encoding, utf8);
    if (!wide.empty()) {
      throw InputError(fmt::format("it is binary data or damaged {}, not text", encoding));
    }
    bytes = std::move(utf8);
  }
  if (bytes.find('\0') != std::string::npos) {
    throw InputError("it is binary data, or UTF-16 without a byte-order mark; save it as UTF-8");
  }
  if (bytes.starts_with("\uFEFF")) bytes.erase(0, 3);
  make_line_ends_unix(bytes);
  return bytes;
}

}  // namespace attn2d
