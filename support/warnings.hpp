#pragma once

#include <string>
#include <vector>

namespace attn2d {

/// For readers of flags and files, which have no report at hand. The sentence goes to this thread's
/// HeldWarnings if there is one, and else to standard error.
void warn(std::string sentence);

/// Removes and returns what this thread's HeldWarnings holds, each sentence once.
std::vector<std::string> take_warnings();

/// Keeps this thread's warnings for a report while it lives. Those that no report took are passed
/// on at the end, unless an error ends the work: that has the one message.
class HeldWarnings {
 public:
  HeldWarnings();
  HeldWarnings(const HeldWarnings&) = delete;
  HeldWarnings& operator=(const HeldWarnings&) = delete;
  ~HeldWarnings();

 private:
  std::vector<std::string> sentences_;
  std::vector<std::string>* outer_;
};

}  // namespace attn2d
