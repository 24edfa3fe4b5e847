#include "attn2d/support/files.hpp"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <cerrno>
#include <cstring>
#include <filesystem>
#include <fstream>
#include <memory>
#include <utility>

#include "attn2d/support/errors.hpp"
#include "attn2d/support/interrupts.hpp"
#include "attn2d/support/text.hpp"
#include "attn2d/support/units.hpp"
#include "attn2d/support/warnings.hpp"

namespace attn2d {
namespace {

/// The type and permission bits, or 0 where there is nothing.
mode_t mode_of(const std::string& path) {
  struct stat status {};
  return stat(path.c_str(), &status) == 0 ? status.st_mode : 0;
}

struct StreamCloser {
  void operator()(std::FILE* stream) const { std::fclose(stream); }
};

/// Throws InputError with the bare reason.
std::string read_bytes(const std::string& path, std::int64_t max_bytes) {
  const mode_t mode = mode_of(path);
  if (S_ISDIR(mode)) throw InputError("it is a folder, not a file");
  if (mode != 0 && !S_ISREG(mode) && !S_ISFIFO(mode)) {
    throw InputError("it is a device or socket, not a file");
  }
  // Opening a pipe that nobody writes would otherwise wait for ever.
  const int descriptor = open(path.c_str(), O_RDONLY | O_NONBLOCK | O_CLOEXEC);
  if (descriptor < 0) throw InputError(std::strerror(errno));
  fcntl(descriptor, F_SETFL, 0);
  const std::unique_ptr<std::FILE, StreamCloser> stream(fdopen(descriptor, "rb"));
  if (!stream) throw std::bad_alloc();

  std::string bytes;
  std::array<char, 1 << 16> block{};
  while (const std::size_t size = std::fread(block.data(), 1, block.size(), stream.get())) {
    bytes.append(block.data(), size);
    if (std::ssize(bytes) > max_bytes) {
      throw InputError(
          fmt::format("it is larger than the limit of {}", format_binary_bytes(max_bytes)));
    }
  }
  if (std::ferror(stream.get()) != 0) throw InputError(std::strerror(errno));
  return bytes;
}

std::string write_failure(const std::string& path, std::string_view reason) {
  return fmt::format("cannot write {}: {}", quote(path), reason);
}

}  // namespace

bool path_exists(const std::string& path) { return mode_of(path) != 0; }

bool is_folder(const std::string& path) { return S_ISDIR(mode_of(path)); }

std::string read_text_file(const std::string& path, std::string_view kind, std::int64_t max_bytes) {
  try {
    const std::string bytes = decode_text(read_bytes(path, max_bytes));
    std::string text = to_valid_utf8(bytes);
    if (trim(text).empty()) throw InputError("it is empty");
    if (text != bytes) {
      const auto line = 1 + std::count(bytes.begin(), std::ranges::mismatch(bytes, text).in1, '\n');
      warn(fmt::format("{}:{}: not UTF-8, so read as Latin-1; save the file as UTF-8",
                       printable(path), line));
    }
    return text;
  } catch (const InputError& error) {
    throw InputError(fmt::format("cannot read {} {}: {}", kind, quote(path), error.what()));
  }
}

// Renaming over a pipe, a device or /dev/stdout would replace it instead of writing to it.
bool is_written_directly(const std::string& path) {
  const mode_t mode = mode_of(path);
  if (mode == 0 || S_ISDIR(mode)) return false;
  return !S_ISREG(mode) || path.starts_with("/dev/std") || path.starts_with("/dev/fd/");
}

void check_writable(const std::string& path) {
  if (!is_written_directly(path)) {
    const OutputFile trial(path);
  } else if (access(path.c_str(), W_OK) != 0) {
    throw InputError(write_failure(path, std::strerror(errno)));
  }
}

void check_replaceable(const std::string& path, std::string_view kind,
                       bool (*is_of_kind)(std::string_view start)) {
  check_writable(path);
  if (!path_exists(path) || is_written_directly(path)) return;
  std::string start(std::size_t{1} << 20, '\0');
  std::ifstream file(path, std::ios::binary);
  start.resize(file.read(start.data(), std::ssize(start)).gcount());
  if (file.is_open() && (start.empty() || is_of_kind(start))) return;
  throw InputError(write_failure(
      path,
      fmt::format("that would overwrite a file that is not {}; name another, or delete it", kind)));
}

void make_folder(const std::string& path) {
  std::error_code error;
  std::filesystem::create_directories(path, error);
  if (error)
    throw InputError(fmt::format("cannot make folder {}: {}", quote(path), error.message()));
}

OutputFile::OutputFile(std::string path) : path_(std::move(path)) {
  if (path_.empty()) throw InputError("the name of the file to write is empty");
  const mode_t mode = mode_of(path_);
  if (S_ISDIR(mode) || path_.back() == '/') {
    throw InputError(write_failure(path_, "it is a folder; name a file"));
  }
  if (access(path_.c_str(), W_OK) != 0 && errno != ENOENT) {
    throw InputError(write_failure(path_, std::strerror(errno)));
  }
  if (is_written_directly(path_)) {
    stream_ = std::fopen(path_.c_str(), "abe");
  } else {
    // A link keeps pointing at its file.
    if (mode != 0) path_ = std::filesystem::canonical(path_);
    static std::atomic<int> drafts = 0;
    draft_path_ = std::filesystem::path(path_).replace_filename(
        fmt::format(".attn2d-{}-{}.part", getpid(), drafts++));
    remove_on_interrupt(draft_path_);
    stream_ = std::fopen(draft_path_.c_str(), "wbxe");
    if (stream_ != nullptr && mode != 0) fchmod(fileno(stream_), mode & 0777);
  }
  if (stream_ == nullptr) {
    throw InputError(
        write_failure(path_, errno == ENOENT ? "its folder does not exist" : std::strerror(errno)));
  }
}

OutputFile::~OutputFile() {
  if (stream_ != nullptr) std::fclose(stream_);
  if (!draft_path_.empty()) unlink(draft_path_.c_str());
}

void OutputFile::write(std::string_view bytes) {
  if (!bytes.empty() && std::fwrite(bytes.data(), 1, bytes.size(), stream_) != bytes.size()) {
    throw RunError(write_failure(path_, std::strerror(errno)));
  }
}

void OutputFile::close() {
  if (stream_ != nullptr && std::fclose(std::exchange(stream_, nullptr)) != 0) {
    throw RunError(write_failure(path_, std::strerror(errno)));
  }
}

void OutputFile::commit() {
  close();
  if (!draft_path_.empty() && std::rename(draft_path_.c_str(), path_.c_str()) != 0) {
    throw RunError(write_failure(path_, std::strerror(errno)));
  }
  draft_path_.clear();
}

void commit_together(std::deque<OutputFile>& files) {
  for (OutputFile& file : files) file.close();
  const DeferredInterrupt until_all_are_there;
  for (OutputFile& file : files) file.commit();
}

void write_file(const std::string& path, std::string_view bytes) {
  OutputFile file(path);
  file.write(bytes);
  file.commit();
}

}  // namespace attn2d
