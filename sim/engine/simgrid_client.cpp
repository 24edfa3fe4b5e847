#include "attn2d/sim/engine/simgrid_client.hpp"

#include <fmt/core.h>
#include <poll.h>
#include <spawn.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <cstring>
#include <utility>

#include "attn2d/support/errors.hpp"

/// Null in the Python module, which does not link SimGrid. See sim/simgrid/server.hpp.
extern "C" [[gnu::weak]] pid_t attn2d_fork_simgrid_server(int socket, int clients_socket);

namespace attn2d {
namespace {

[[noreturn]] void throw_system_error(std::string_view action, int error = errno) {
  throw RunError(fmt::format("cannot {}: {}", action, std::strerror(error)));
}

pid_t spawn_server(std::string program, int socket) {
  std::string flag = kServeSimgrid;
  const std::array<char*, 3> arguments = {program.data(), flag.data(), nullptr};
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_adddup2(&actions, socket, STDIN_FILENO);
  pid_t server = 0;
  const int error =
      posix_spawn(&server, program.c_str(), &actions, nullptr, arguments.data(), environ);
  posix_spawn_file_actions_destroy(&actions);
  if (error != 0) throw_system_error("start " + program, error);
  return server;
}

void send_task(const LocalSocket& to_server, SimgridTask task, const LocalSocket& attached) {
  iovec byte{&task, sizeof task};
  alignas(cmsghdr) std::array<char, CMSG_SPACE(sizeof(int))> control{};
  const msghdr message{.msg_iov = &byte,
                       .msg_iovlen = 1,
                       .msg_control = control.data(),
                       .msg_controllen = control.size()};
  cmsghdr* header = CMSG_FIRSTHDR(&message);
  *header = {CMSG_LEN(sizeof(int)), SOL_SOCKET, SCM_RIGHTS};
  const int descriptor = attached.descriptor();
  std::memcpy(CMSG_DATA(header), &descriptor, sizeof descriptor);
  if (TEMP_FAILURE_RETRY(sendmsg(to_server.descriptor(), &message, MSG_NOSIGNAL)) < 0) {
    throw_system_error("reach SimGrid's process");
  }
}

}  // namespace

LocalSocket::~LocalSocket() {
  if (descriptor_ >= 0) close(descriptor_);
}

LocalSocket LocalSocket::connect() {
  std::array<int, 2> ends{};
  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0) {
    throw_system_error("open a socket");
  }
  const LocalSocket earlier(std::exchange(descriptor_, ends[0]));
  return LocalSocket(ends[1]);
}

void LocalSocket::write_and_end(std::string_view bytes) const {
  while (!bytes.empty()) {
    const ssize_t size =
        TEMP_FAILURE_RETRY(send(descriptor_, bytes.data(), bytes.size(), MSG_NOSIGNAL));
    if (size < 0) break;
    bytes.remove_prefix(size);
  }
  shutdown(descriptor_, SHUT_WR);
}

std::string LocalSocket::read_to_end(const std::function<void()>& while_waiting) const {
  std::string bytes;
  std::array<char, 65536> chunk;
  for (pollfd readable{descriptor_, POLLIN, 0};; while_waiting()) {
    if (poll(&readable, 1, kInterruptPeriod.count()) <= 0) continue;
    const ssize_t size = TEMP_FAILURE_RETRY(read(descriptor_, chunk.data(), chunk.size()));
    if (size <= 0) return bytes;
    bytes.append(chunk.data(), size);
  }
}

SimgridClient::SimgridClient(std::string program, std::function<void()> check_interrupt)
    : program_(std::move(program)), check_interrupt_(std::move(check_interrupt)) {
  if (program_.empty()) start_server();
}

SimgridClient::~SimgridClient() {
  if (server_ == 0) return;
  shutdown(to_server_.descriptor(), SHUT_RDWR);  // unlike close(), whoever else holds a copy
  TEMP_FAILURE_RETRY(waitpid(server_, nullptr, 0));
}

void SimgridClient::start_server() {
  const std::lock_guard lock(starting_);
  if (server_ != 0) return;
  const LocalSocket servers_end = to_server_.connect();
  server_ = program_.empty()
                ? attn2d_fork_simgrid_server(servers_end.descriptor(), to_server_.descriptor())
                : spawn_server(program_, servers_end.descriptor());
}

std::string SimgridClient::ask(SimgridTask task, const std::string& request) {
  start_server();
  LocalSocket socket;
  send_task(to_server_, task, socket.connect());
  socket.write_and_end(request);
  std::string reply = socket.read_to_end(check_interrupt_);

  const std::string printed = reply.substr(0, reply.find('\0'));
  if (reply.size() < printed.size() + 2) {
    check_interrupt_();
    throw RunError(printed.empty() ? "SimGrid's process was killed, for lack of memory or time"
                                   : printed);
  }
  const auto ending = static_cast<SimgridEnding>(reply[printed.size() + 1]);
  reply.erase(0, printed.size() + 2);
  if (ending == SimgridEnding::kResult) return reply;
  if (!printed.empty()) reply = printed;
  if (ending == SimgridEnding::kInputError) throw InputError(reply);
  throw RunError(reply);
}

}  // namespace attn2d
