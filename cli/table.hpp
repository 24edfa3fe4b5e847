#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

// Text for people. Control characters in cells and paragraphs are made harmless.
namespace attn2d {

enum class Align : std::uint8_t { kRight, kLeft };

struct Column {
  std::string title;  ///< may have several lines
  Align align = Align::kRight;
};

class Table {
 public:
  explicit Table(std::vector<Column> columns) : columns_(std::move(columns)) {}

  /// With fewer cells than columns, the last cell is a remark that runs on across the others.
  void add_row(std::vector<std::string> cells);
  std::string text() const;

 private:
  std::vector<Column> columns_;
  std::vector<std::vector<std::string>> rows_;
};

/// `text` wrapped to a terminal's width and ended by a line end. The first line starts with `lead`,
/// and the others with as many spaces.
std::string paragraph(std::string_view text, std::string_view lead = "");

}  // namespace attn2d
