#include "attn2d/support/warnings.hpp"

#include <algorithm>
#include <cstdio>
#include <exception>
#include <utility>

#include "attn2d/support/text.hpp"

namespace attn2d {
namespace {

thread_local std::vector<std::string>* held_warnings = nullptr;

}  // namespace

void warn(std::string sentence) {
  if (held_warnings == nullptr) {
    std::fprintf(stderr, "warning: %s\n", printable(sentence).c_str());
  } else if (std::count(held_warnings->begin(), held_warnings->end(), sentence) == 0) {
    held_warnings->push_back(std::move(sentence));
  }
}

std::vector<std::string> take_warnings() {
  if (held_warnings == nullptr) return {};
  return std::exchange(*held_warnings, {});
}

HeldWarnings::HeldWarnings() : outer_(std::exchange(held_warnings, &sentences_)) {}

HeldWarnings::~HeldWarnings() {
  held_warnings = outer_;
  if (std::uncaught_exceptions() > 0) return;
  for (std::string& sentence : sentences_) warn(std::move(sentence));
}

}  // namespace attn2d
