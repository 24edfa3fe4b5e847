#pragma once

#include <memory>
#include <string>

#include "attn2d/runtime/world.hpp"

namespace attn2d {

/// Starts MPI, once in a process, and ends it when the world is destroyed. Null in a build
/// without MPI.
std::unique_ptr<World> join_mpi_job(double timeout_s);

/// For a failure that the other ranks do not know of: prints it, and ends every rank with status 1.
[[noreturn]] void abort_mpi_job(const std::string& message);

}  // namespace attn2d
