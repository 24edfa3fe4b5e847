#pragma once

// Clang has this header only where its sanitizers are installed.
#if __has_include(<sanitizer/asan_interface.h>)
#include <sanitizer/asan_interface.h>
#else
#define ASAN_UNPOISON_MEMORY_REGION(start, bytes)
#endif

#include <boost/context/detail/fcontext.hpp>
#include <cstddef>
#include <memory>

namespace attn2d::emulator {

/// A suspended flow of control. Boost's own fiber class unwinds a stack that is given up, whereas
/// the threads of a faulty kernel must simply be dropped.
class Context {
 public:
  /// Suspends the running code into this context, and resumes `target`.
  void switch_to(Context& target) {
    note_suspended(boost::context::detail::jump_fcontext(target.handle_, this));
  }

 protected:
  static void note_suspended(boost::context::detail::transfer_t from) {
    static_cast<Context*>(from.data)->handle_ = from.fctx;
  }

  boost::context::detail::fcontext_t handle_ = nullptr;
};

class Fiber : public Context {
 public:
  /// Makes the next switch to this fiber start kBody, which must never return.
  template <void (*kBody)()>
  void restart() {
    handle_ = boost::context::detail::make_fcontext(stack_.get() + kStackBytes, kStackBytes,
                                                    [](boost::context::detail::transfer_t from) {
                                                      note_suspended(from);
                                                      kBody();
                                                    });
  }
  /// After a body was dropped halfway, AddressSanitizer still guards its frames.
  void forget_frames() { ASAN_UNPOISON_MEMORY_REGION(stack_.get(), kStackBytes); }

 private:
  /// No power of two, so that the fibers' frames do not compete for the same cache sets.
  static constexpr std::size_t kStackBytes = 96 * 1024 + 320;

  std::unique_ptr<char[]> stack_{new char[kStackBytes]};
};

}  // namespace attn2d::emulator
