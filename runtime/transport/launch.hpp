#pragma once

#include <string>

namespace attn2d {

/// What the environment says of the launcher that started this process. It needs no MPI. Make it
/// before MPI starts, which sets some of the same variables.
class Launch {
 public:
  Launch();

  /// Whether there may be other processes to join.
  bool may_have_peers() const { return may_have_peers_; }
  /// Throws InputError if a process that found nobody to join is one of several: each of them would
  /// run a job of its own. `joined` is the size of its world, 0 without MPI.
  void require_whole_job(int joined) const;

 private:
  bool may_have_peers_ = false;
  std::string evidence_;  ///< as in "PMI_SIZE=4"; empty unless it shows several processes
  std::string remedy_;
};

}  // namespace attn2d
