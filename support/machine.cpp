#include "attn2d/support/machine.hpp"

#include <sched.h>
#include <sys/resource.h>
#include <unistd.h>

#include <algorithm>
#include <fstream>
#include <limits>
#include <optional>
#include <string>
#include <vector>

#include "attn2d/support/names.hpp"

namespace attn2d {
namespace {

constexpr std::int64_t kUnlimited = std::numeric_limits<std::int64_t>::max();

/// The number after the word `key` in a kernel file, or the file's first word without a key.
std::optional<std::int64_t> kernel_number(const std::string& path, std::string_view key = {}) {
  std::ifstream file(path);
  std::string word;
  while (word != key && file >> word) {
  }
  std::int64_t number = 0;
  return file >> number ? std::optional(number) : std::nullopt;
}

/// Where one version of control groups keeps its memory accounts.
struct CgroupFiles {
  const char *root, *limit, *usage, *reclaimable_key;
};
constexpr CgroupFiles kCgroupV1 = {"/sys/fs/cgroup/memory", "/memory.limit_in_bytes",
                                   "/memory.usage_in_bytes", "total_inactive_file"};
constexpr CgroupFiles kCgroupV2 = {"/sys/fs/cgroup", "/memory.max", "/memory.current",
                                   "inactive_file"};

/// A limit may sit on any ancestor of the group, as Slurm's does on the job.
std::int64_t room_in_cgroup(const CgroupFiles& files, const std::string& group) {
  std::int64_t room = kUnlimited;
  std::string folder = files.root;
  for (const std::string& part : split(group, '/')) {
    folder += "/" + part;
    if (const auto limit = kernel_number(folder + files.limit)) {
      const std::int64_t used =
          kernel_number(folder + files.usage).value_or(0) -
          kernel_number(folder + "/memory.stat", files.reclaimable_key).value_or(0);
      room = std::min(room, *limit - std::max<std::int64_t>(used, 0));
    }
  }
  return room;
}

std::int64_t room_in_cgroups() {
  std::int64_t room = kUnlimited;
  std::ifstream memberships("/proc/self/cgroup");
  for (std::string line; std::getline(memberships, line);) {
    const std::vector<std::string> fields = split(line, ':');  // id:controllers:group
    if (fields.size() == 3 && (fields[1].empty() || fields[1] == "memory")) {
      room = std::min(room, room_in_cgroup(fields[1].empty() ? kCgroupV2 : kCgroupV1, fields[2]));
    }
  }
  return room;
}

std::int64_t room_in_address_space() {
  rlimit limit{};
  if (getrlimit(RLIMIT_AS, &limit) != 0 || limit.rlim_cur > kUnlimited) return kUnlimited;
  return static_cast<std::int64_t>(limit.rlim_cur) -
         1024 * kernel_number("/proc/self/status", "VmSize:").value_or(0);
}

}  // namespace

std::int64_t available_memory_bytes() {
  const auto available_kib = kernel_number("/proc/meminfo", "MemAvailable:");
  const std::int64_t machine =
      available_kib ? 1024 * *available_kib : sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE);
  return std::max<std::int64_t>(0, std::min({machine, room_in_cgroups(), room_in_address_space()}));
}

int available_cores() {
  cpu_set_t allowed;
  if (sched_getaffinity(0, sizeof allowed, &allowed) == 0) return CPU_COUNT(&allowed);
  return static_cast<int>(std::max(1L, sysconf(_SC_NPROCESSORS_ONLN)));
}

}  // namespace attn2d
