#include "attn2d/cli/table.hpp"

#include <algorithm>

#include "attn2d/support/names.hpp"
#include "attn2d/support/text.hpp"

namespace attn2d {
namespace {

constexpr std::size_t kLineWidth = 100;
constexpr std::size_t kColumnGap = 2;

using Cells = std::vector<std::string>;

std::size_t width_of(std::string_view utf8) {
  return std::count_if(utf8.begin(), utf8.end(), [](char byte) { return (byte & 0xC0) != 0x80; });
}

/// The titles as rows of cells, with short titles at the bottom.
std::vector<Cells> title_rows(const std::vector<Column>& columns) {
  std::vector<Cells> rows;
  for (std::size_t column = 0; column < columns.size(); ++column) {
    const Cells lines = split(columns[column].title, '\n');
    while (rows.size() < lines.size()) rows.emplace(rows.begin(), columns.size());
    for (std::size_t i = 0; i < lines.size(); ++i) {
      rows[rows.size() - lines.size() + i][column] = lines[i];
    }
  }
  return rows;
}

}  // namespace

void Table::add_row(std::vector<std::string> cells) {
  for (std::string& cell : cells) cell = printable(cell);
  rows_.push_back(std::move(cells));
}

std::string Table::text() const {
  std::vector<Cells> rows = title_rows(columns_);
  const auto rule_position = std::ssize(rows);
  rows.insert(rows.end(), rows_.begin(), rows_.end());
  const auto is_remark = [&](const Cells& row, std::size_t column) {
    return row.size() < columns_.size() && column + 1 == row.size();
  };

  Cells rule(columns_.size());
  for (const Cells& row : rows) {
    for (std::size_t i = 0; i < row.size() && !is_remark(row, i); ++i) {
      rule[i].resize(std::max(rule[i].size(), width_of(row[i])), '-');
    }
  }
  rows.insert(rows.begin() + rule_position, rule);

  std::string text;
  for (const Cells& row : rows) {
    for (std::size_t i = 0; i < row.size(); ++i) {
      const std::size_t slack = is_remark(row, i) ? 0 : rule[i].size() - width_of(row[i]);
      const std::size_t before = columns_[i].align == Align::kRight ? slack : 0;
      text.append(before, ' ').append(row[i]).append(slack - before + kColumnGap, ' ');
    }
    text.erase(text.find_last_not_of(' ') + 1);
    text += '\n';
  }
  return text;
}

std::string paragraph(std::string_view text, std::string_view lead) {
  std::string lines(lead);
  std::size_t used = lead.size();
  for (const std::string& word : split(printable(text), ' ')) {
    if (used > lead.size() && used + 1 + width_of(word) > kLineWidth) {
      lines.append("\n").append(lead.size(), ' ');
      used = lead.size();
    } else if (used > lead.size()) {
      lines += ' ';
      ++used;
    }
    lines += word;
    used += width_of(word);
  }
  return lines + '\n';
}

}  // namespace attn2d
