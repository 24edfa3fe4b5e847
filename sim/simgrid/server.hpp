#pragma once

#include <sys/types.h>

// The other end of sim/engine/simgrid_client.hpp, and the only part of the simulator that forks.
namespace attn2d {

/// Gives each request a child process. When the client leaves, it kills them and exits.
[[noreturn]] void serve_simgrid(int socket) noexcept;

/// serve_simgrid in a child process, which does not keep the client's end of the socket open. It
/// has a C name so that CMakeLists.txt can ask the linker for it.
extern "C" pid_t attn2d_fork_simgrid_server(int socket, int clients_socket);

}  // namespace attn2d
