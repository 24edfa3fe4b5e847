#pragma once

#include <chrono>
#include <cstddef>
#include <string>
#include <string_view>

#include "attn2d/support/errors.hpp"

namespace attn2d {

/// The reader of standard output has left, as `head` does. That is worth no message.
class OutputClosed : public RunError {
 public:
  using RunError::RunError;
};

/// Writes results to standard output at once. Throws RunError if they could not be written.
void print_output(std::string_view text);

/// Writes a message and a line end to standard error, with control characters made harmless.
void print_note(std::string_view message);

/// Shows on standard error how far long work has come, and the time left. Quick work shows nothing.
/// A terminal gets one line that is redrawn and finally wiped; a log gets a line now and then.
class Progress {
 public:
  Progress(std::string activity, std::size_t total);
  Progress(const Progress&) = delete;
  Progress& operator=(const Progress&) = delete;
  ~Progress();

  /// For work that users expect to be long: shows the first update, however soon it comes.
  void show_at_once() { next_showing_ = start_; }
  void update(std::size_t done);

 private:
  using Clock = std::chrono::steady_clock;

  std::string activity_;
  std::size_t total_;
  bool on_terminal_;
  bool shown_ = false;
  Clock::time_point start_, next_showing_;
};

/// As in "sweep: 12 of 48 (25%), about 1 min 30 s left". `done` must be at least 1.
std::string progress_line(std::string_view activity, std::size_t done, std::size_t total,
                          double elapsed_s);

}  // namespace attn2d
