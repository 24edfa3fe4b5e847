#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace attn2d {

struct NumberRow {
  std::string place;  ///< for messages, as in "packs.txt, line 3"
  std::string name;   ///< the JSON key that it stood under, if any
  std::vector<std::int64_t> numbers;
};

struct NumberRows {
  std::vector<std::string> header;  ///< the words of a first line without numbers
  std::vector<NumberRow> rows;      ///< at least one, and none empty
};

/// Reads rows of whole numbers as people save them: one a line, with any of , ; tab and space
/// between and # before comments; JSON lists, or objects that hold them, one a line or nested; and
/// what Python, NumPy and PyTorch print. `kind` names the file in messages. Throws InputError.
NumberRows read_number_rows(const std::string& path, std::string_view kind);

}  // namespace attn2d
