#pragma once

#include <cstdint>
#include <cstdio>
#include <deque>
#include <string>
#include <string_view>

namespace attn2d {

inline constexpr std::int64_t kMaxTextFileBytes = std::int64_t{16} << 20;

/// Whether a file, folder or pipe has this name.
bool path_exists(const std::string& path);
bool is_folder(const std::string& path);

/// A file or pipe, decoded by decode_text. `kind` names it in messages, as in "topology". Throws
/// InputError if it is missing, empty, too large, not text, a folder or a device. Warns on
/// standard error of bytes that are not UTF-8, which it reads as Latin-1.
std::string read_text_file(const std::string& path, std::string_view kind,
                           std::int64_t max_bytes = kMaxTextFileBytes);

/// Throws InputError unless a file can be written there. Call it before long work.
void check_writable(const std::string& path);

/// As check_writable, and a file that is there must be empty or one that `is_of_kind` knows by its
/// first MiB. So `--out *.log` loses no log. `kind` is for the message, as in "a topology".
void check_replaceable(const std::string& path, std::string_view kind,
                       bool (*is_of_kind)(std::string_view start));

/// Whether it is a pipe, a device or standard output, where a second write replaces nothing.
bool is_written_directly(const std::string& path);

/// Makes a folder and its parents where they are missing, or throws InputError.
void make_folder(const std::string& path);

/// A file that appears whole, at commit(), or not at all. Pipes and devices are written directly.
class OutputFile {
 public:
  /// Throws InputError where the file cannot be made. Later failures are RunErrors.
  explicit OutputFile(std::string path);
  OutputFile(const OutputFile&) = delete;
  OutputFile& operator=(const OutputFile&) = delete;
  ~OutputFile();

  void write(std::string_view bytes);
  /// Releases the descriptor, for callers that prepare many files before they commit any.
  void close();
  void commit();

 private:
  std::string path_;
  std::string draft_path_;  ///< empty when written directly, and after commit()
  std::FILE* stream_ = nullptr;
};

/// No interrupt comes between the first and the last.
void commit_together(std::deque<OutputFile>& files);

/// Writes a whole file through OutputFile.
void write_file(const std::string& path, std::string_view bytes);

}  // namespace attn2d
