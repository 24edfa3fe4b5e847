#include "attn2d/sim/simgrid/server.hpp"

#include <fmt/core.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <csignal>
#include <cstdio>
#include <cstring>
#include <new>
#include <set>

#include "attn2d/sim/engine/packing.hpp"
#include "attn2d/sim/engine/simgrid_client.hpp"
#include "attn2d/sim/simgrid/platform_reader.hpp"
#include "attn2d/sim/simgrid/playback.hpp"
#include "attn2d/support/errors.hpp"

namespace attn2d {
namespace {

std::string ended(SimgridEnding ending, const std::string& bytes) {
  return std::string{'\0', static_cast<char>(ending)} + bytes;
}

std::string reply_to(SimgridTask task, const LocalSocket& socket) try {
  const auto request = [&] { return socket.read_to_end([] {}); };
  if (task == SimgridTask::kReadPlatform) {
    return ended(SimgridEnding::kResult, pack(read_platform(request())));
  }
  TaskGraph graph;
  int max_rounds = 0;
  unpack(request(), graph, max_rounds);
  return ended(SimgridEnding::kResult, pack(play_on_simgrid(graph, max_rounds)));
} catch (const InputError& error) {
  return ended(SimgridEnding::kInputError, error.what());
} catch (const std::bad_alloc&) {
  return ended(SimgridEnding::kRunError, "the simulation ran out of memory");
} catch (const std::exception& error) {
  return ended(SimgridEnding::kRunError, error.what());
}

/// The socket that came with the task, or -1 once the client has left.
int receive_task(int socket, SimgridTask& task) {
  iovec byte{&task, sizeof task};
  alignas(cmsghdr) std::array<char, CMSG_SPACE(sizeof(int))> control{};
  msghdr message{.msg_iov = &byte,
                 .msg_iovlen = 1,
                 .msg_control = control.data(),
                 .msg_controllen = control.size()};
  int attached = -1;
  if (TEMP_FAILURE_RETRY(recvmsg(socket, &message, 0)) > 0 && message.msg_controllen > 0) {
    std::memcpy(&attached, CMSG_DATA(CMSG_FIRSTHDR(&message)), sizeof attached);
  }
  return attached;
}

}  // namespace

// All leave by _exit, so that a forked client's objects, such as half-written files, are left
// alone.
void serve_simgrid(int socket) noexcept {
  // Ctrl-C reaches the whole process group, and what it means is for the client to say.
  sigset_t interrupt;
  sigemptyset(&interrupt);
  sigaddset(&interrupt, SIGINT);
  sigprocmask(SIG_BLOCK, &interrupt, nullptr);
  std::signal(SIGCHLD, SIG_DFL);

  const pid_t server = getpid();
  std::set<pid_t> children;
  while (true) {
    SimgridTask task{};
    const LocalSocket client(receive_task(socket, task));
    if (client.descriptor() < 0) break;
    const pid_t child = fork();
    if (child == 0) {
      prctl(PR_SET_PDEATHSIG, SIGKILL);
      if (getppid() != server) _exit(1);
      dup2(client.descriptor(), STDOUT_FILENO);
      dup2(client.descriptor(), STDERR_FILENO);
      client.write_and_end(reply_to(task, client));
      _exit(0);
    }
    if (child > 0) {
      children.insert(child);
    } else {
      client.write_and_end(fmt::format("cannot start a child process: {}", std::strerror(errno)));
    }
    while (children.erase(waitpid(-1, nullptr, WNOHANG)) > 0) {
    }
  }
  for (const pid_t child : children) kill(child, SIGKILL);
  for (const pid_t child : children) waitpid(child, nullptr, 0);
  _exit(0);
}

pid_t attn2d_fork_simgrid_server(int socket, int clients_socket) {
  std::fflush(nullptr);  // or a child that flushes would repeat what is buffered
  const pid_t server = fork();
  if (server < 0) {
    throw RunError(fmt::format("cannot start a child process: {}", std::strerror(errno)));
  }
  if (server > 0) return server;
  close(clients_socket);
  serve_simgrid(socket);
}

}  // namespace attn2d
