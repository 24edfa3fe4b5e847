#include "attn2d/cli/console.hpp"

#include <fmt/core.h>
#include <unistd.h>

#include <cerrno>
#include <cmath>
#include <cstdio>
#include <cstring>

#include "attn2d/support/names.hpp"
#include "attn2d/support/text.hpp"

namespace attn2d {
namespace {

constexpr const char* kWipeLine = "\r\x1b[K";
constexpr std::chrono::milliseconds kTerminalQuietStart{500}, kTerminalPeriod{100};
constexpr std::chrono::milliseconds kLogQuietStart{2000}, kLogPeriod{5000};

}  // namespace

void print_output(std::string_view text) {
  if (std::fwrite(text.data(), 1, text.size(), stdout) == text.size() && std::fflush(stdout) == 0) {
    return;
  }
  const int error = errno;
  const std::string message = fmt::format("cannot write the results: {}", std::strerror(error));
  if (error == EPIPE) throw OutputClosed(message);
  throw RunError(message);
}

void print_note(std::string_view message) {
  std::string text;
  for (const std::string& line : split(message, '\n')) text += printable(line) + '\n';
  std::fputs(text.c_str(), stderr);
}

std::string progress_line(std::string_view activity, std::size_t done, std::size_t total,
                          double elapsed_s) {
  const auto left_s = std::llround(std::ceil(elapsed_s / done * (total - done)));
  const std::string minutes = left_s < 60 ? "" : fmt::format("{} min ", left_s / 60);
  return fmt::format("{}: {} of {} ({}%), about {}{} s left", activity, done, total,
                     100 * done / total, minutes, left_s % 60);
}

Progress::Progress(std::string activity, std::size_t total)
    : activity_(std::move(activity)),
      total_(total),
      on_terminal_(isatty(STDERR_FILENO) == 1),
      start_(Clock::now()),
      next_showing_(start_ + (on_terminal_ ? kTerminalQuietStart : kLogQuietStart)) {}

Progress::~Progress() {
  if (shown_ && on_terminal_) std::fputs(kWipeLine, stderr);
}

void Progress::update(std::size_t done) {
  const Clock::time_point now = Clock::now();
  if (done == 0 || done >= total_ || now < next_showing_) return;
  next_showing_ = now + (on_terminal_ ? kTerminalPeriod : kLogPeriod);
  shown_ = true;
  const double elapsed_s = std::chrono::duration<double>(now - start_).count();
  const std::string line = progress_line(activity_, done, total_, elapsed_s);
  std::fputs((on_terminal_ ? kWipeLine + line : line + '\n').c_str(), stderr);
}

}  // namespace attn2d
