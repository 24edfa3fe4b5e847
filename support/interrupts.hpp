#pragma once

#include <string>

// What Ctrl-C, SIGTERM and a closed terminal do. The process still ends by the signal, so that a
// shell's loop stops with it.
namespace attn2d {

/// For a program's start. A signal that is ignored, as under nohup, stays so.
void handle_interrupts();

/// An interrupt deletes this file, if it is still there. No other file may ever get its name.
void remove_on_interrupt(const std::string& path);

/// While one lives, an interrupt waits for its end. If it is repeated after a second, it does not.
class DeferredInterrupt {
 public:
  DeferredInterrupt();
  DeferredInterrupt(const DeferredInterrupt&) = delete;
  DeferredInterrupt& operator=(const DeferredInterrupt&) = delete;
  ~DeferredInterrupt();
};

/// Throws RunError if an interrupt is waiting.
void stop_if_interrupted();

}  // namespace attn2d
