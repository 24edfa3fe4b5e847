#include "attn2d/support/text.hpp"

#include <fmt/core.h>

#include <array>
#include <cstdint>

#include "attn2d/support/errors.hpp"

namespace attn2d {
namespace {

constexpr std::string_view kUtf8Mark = "\xEF\xBB\xBF";

bool is_continuation(char byte) { return (static_cast<unsigned char>(byte) & 0xC0) == 0x80; }
bool is_surrogate(std::uint32_t code) { return code >= 0xD800 && code <= 0xDFFF; }
bool is_character(std::uint32_t code) { return code <= 0x10FFFF && !is_surrogate(code); }

void append_utf8(std::string& text, std::uint32_t code) {
  constexpr std::array<std::uint32_t, 4> kLeadBits = {0x00, 0xC0, 0xE0, 0xF0};
  const int tail = int{code >= 0x80} + int{code >= 0x800} + int{code >= 0x10000};
  text += static_cast<char>(kLeadBits[tail] | code >> (6 * tail));
  for (int i = tail - 1; i >= 0; --i) text += static_cast<char>(0x80 | (code >> (6 * i) & 0x3F));
}

/// The length of the UTF-8 character that starts `text`, or 0 if none does.
std::size_t utf8_length(std::string_view text) {
  const auto lead = static_cast<unsigned char>(text.front());
  if (lead < 0x80) return 1;
  if (lead < 0xC2 || lead > 0xF4) return 0;
  const std::size_t length = 2 + int{lead >= 0xE0} + int{lead >= 0xF0};
  if (text.size() < length) return 0;
  std::uint32_t code = lead & (0x7F >> length);
  for (std::size_t i = 1; i < length; ++i) {
    if (!is_continuation(text[i])) return 0;
    code = code << 6 | (text[i] & 0x3F);
  }
  constexpr std::array<std::uint32_t, 3> kSmallestCode = {0x80, 0x800, 0x10000};
  return code >= kSmallestCode[length - 2] && is_character(code) ? length : 0;
}

struct Encoding {
  std::size_t unit_bytes = 1;
  bool big_endian = false;
};

/// By the byte-order mark or, without one, by where an ASCII first character leaves zeros.
Encoding detect_encoding(std::string_view bytes) {
  const auto is = [&](std::size_t at, char byte) { return at < bytes.size() && bytes[at] == byte; };
  if (is(0, 0) && is(1, 0)) return {4, true};
  if (is(2, 0) && is(3, 0)) return {4, false};
  if (bytes.starts_with("\xFE\xFF") || is(0, 0)) return {2, true};
  if (bytes.starts_with("\xFF\xFE") || is(1, 0)) return {2, false};
  return {};
}

std::string decode_wide(std::string_view bytes, Encoding encoding) {
  const std::size_t width = encoding.unit_bytes;
  const auto damaged = [&] {
    return InputError(fmt::format("it is binary data or damaged UTF-{}, not text", 8 * width));
  };
  std::size_t at = 0;
  const auto next_unit = [&] {
    if (at + width > bytes.size()) throw damaged();
    std::uint32_t unit = 0;
    for (std::size_t i = 0; i < width; ++i) {
      const std::size_t index = at + (encoding.big_endian ? i : width - 1 - i);
      unit = unit << 8 | static_cast<unsigned char>(bytes[index]);
    }
    at += width;
    return unit;
  };
  std::string text;
  while (at < bytes.size()) {
    std::uint32_t code = next_unit();
    if (width == 2 && code >= 0xD800 && code < 0xDC00) {
      const std::uint32_t low = next_unit();
      if (low < 0xDC00 || low > 0xDFFF) throw damaged();
      code = 0x10000 + ((code - 0xD800) << 10) + (low - 0xDC00);
    }
    if (!is_character(code)) throw damaged();
    append_utf8(text, code);
  }
  return text;
}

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
  std::string text;
  for (const std::string& part : parts) {
    if (&part != &parts.front()) text += separator;
    text += part;
  }
  return text;
}

std::string to_valid_utf8(std::string_view text) {
  std::string result;
  result.reserve(text.size());
  while (!text.empty()) {
    const std::size_t length = utf8_length(text);
    if (length == 0) append_utf8(result, static_cast<unsigned char>(text.front()));
    result += text.substr(0, length);
    text.remove_prefix(length == 0 ? 1 : length);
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
  if (const Encoding encoding = detect_encoding(bytes); encoding.unit_bytes > 1) {
    bytes = decode_wide(bytes, encoding);
  } else if (first_latin1_line(bytes)) {
    bytes = to_valid_utf8(bytes);
  }
  if (bytes.find('\0') != std::string::npos) throw InputError("it is binary data, not text");
  std::size_t start = 0;
  while (std::string_view(bytes).substr(start).starts_with(kUtf8Mark)) start += kUtf8Mark.size();
  make_line_ends_unix(bytes.erase(0, start));
  return bytes;
}

std::optional<int> first_latin1_line(std::string_view bytes) {
  if (detect_encoding(bytes).unit_bytes != 1) return std::nullopt;
  for (int line = 1; !bytes.empty();) {
    const std::size_t length = utf8_length(bytes);
    if (length == 0) return line;
    if (bytes.front() == '\n' || (bytes.front() == '\r' && !bytes.starts_with("\r\n"))) ++line;
    bytes.remove_prefix(length);
  }
  return std::nullopt;
}

}  // namespace attn2d
