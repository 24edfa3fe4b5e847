#pragma once

#include <stdexcept>

namespace attn2d {

/// The user's input is wrong: exit status 2. The message says what, where, and how to mend it.
class InputError : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

/// Well-formed input that one algorithm cannot take. The other algorithms of a comparison go on.
class Infeasible : public InputError {
 public:
  using InputError::InputError;
};

/// A check or a run failed: exit status 1.
class RunError : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

}  // namespace attn2d
