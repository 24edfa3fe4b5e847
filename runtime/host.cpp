#include "attn2d/runtime/host.hpp"

#include <sched.h>
#include <sys/resource.h>
#include <unistd.h>

#include <algorithm>
#include <fstream>
#include <limits>
#include <string>
#include <thread>

namespace attn2d {
namespace {

constexpr std::int64_t kUnlimitedBytes = std::numeric_limits<std::int64_t>::max();

/// The number after the word `key` in a file of the kernel's, or its first number if `key` is
/// empty.
std::int64_t number_in_file(const std::string& path, const std::string& key,
                            std::int64_t fallback) {
  std::ifstream file(path);
  std::string word;
  while (word != key && file >> word) {
  }
  std::int64_t number = 0;
  return file >> number ? number : fallback;
}

/// Slurm and containers limit memory through a control group or any of its parents.
std::int64_t control_group_limit_bytes() {
  std::int64_t limit =
      number_in_file("/sys/fs/cgroup/memory/memory.limit_in_bytes", "", kUnlimitedBytes);
  std::ifstream groups("/proc/self/cgroup");
  for (std::string line; std::getline(groups, line);) {
    if (!line.starts_with("0::/")) continue;
    for (std::string group = line.substr(3);; group.erase(group.rfind('/'))) {
      limit = std::min(limit, number_in_file("/sys/fs/cgroup" + group + "/memory.max", "", limit));
      if (group.empty()) break;
    }
  }
  return limit;
}

}  // namespace

std::int64_t available_host_bytes() {
  const std::int64_t page_bytes = sysconf(_SC_PAGESIZE);
  const std::int64_t installed_kib = sysconf(_SC_PHYS_PAGES) * page_bytes / 1024;
  std::int64_t bytes = 1024 * number_in_file("/proc/meminfo", "MemAvailable:", installed_kib);
  bytes = std::min(bytes, control_group_limit_bytes());

  rlimit address_space{};
  if (getrlimit(RLIMIT_AS, &address_space) == 0 && address_space.rlim_cur != RLIM_INFINITY) {
    const std::int64_t mapped_bytes = number_in_file("/proc/self/statm", "", 0) * page_bytes;
    bytes = std::min(bytes, static_cast<std::int64_t>(address_space.rlim_cur) - mapped_bytes);
  }
  return std::max<std::int64_t>(bytes, 0);
}

int cores_per_rank(int local_ranks) {
  const auto installed = static_cast<int>(std::thread::hardware_concurrency());
  cpu_set_t allowed;
  const bool known = sched_getaffinity(0, sizeof(allowed), &allowed) == 0;
  // A launcher may have bound this rank to its share already.
  return std::max(1, std::min(known ? CPU_COUNT(&allowed) : installed, installed / local_ranks));
}

}  // namespace attn2d
