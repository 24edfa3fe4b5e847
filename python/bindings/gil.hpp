#pragma once

#include <nanobind/nanobind.h>
#include <unistd.h>

namespace attn2d {

/// As nanobind's gil_scoped_release, which aborts if Python exits while a daemon thread holds one.
/// Python ends such a thread by unwinding it. Here it sleeps instead, as it does from Python 3.14.
class WithoutGil {
 public:
  WithoutGil() = default;
  WithoutGil(const WithoutGil&) = delete;
  WithoutGil& operator=(const WithoutGil&) = delete;
  ~WithoutGil() {
    try {
      PyEval_RestoreThread(state_);
    } catch (...) {
      while (true) pause();
    }
  }

 private:
  PyThreadState* state_ = PyEval_SaveThread();
};

}  // namespace attn2d
