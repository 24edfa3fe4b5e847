#include <fmt/core.h>

#include <cmath>

#include "attn2d/sim/export/export.hpp"
#include "attn2d/sim/export/tasks.hpp"
#include "attn2d/support/files.hpp"

namespace attn2d {
namespace {

/// LogGOPSim runs what shares a CPU one after another, so each stream gets its own. A transfer on
/// the compute stream is kept from overlapping by its dependencies.
std::string goal_statement(const ExportTask& task) {
  if (task.kind == ExportTask::Kind::kCompute) {
    std::string calc = fmt::format("calc {}", std::llround(task.seconds * 1e9));
    if (task.stream == Stream::kCompute) return calc;
    return fmt::format("{} cpu {}", calc, static_cast<int>(task.stream));
  }
  return task.kind == ExportTask::Kind::kSend
             ? fmt::format("send {}b to {} tag {} cpu 1", task.bytes, task.peer, task.tag)
             : fmt::format("recv {}b from {} tag {} cpu 1", task.bytes, task.peer, task.tag);
}

}  // namespace

std::string export_goal(const Schedule& schedule, const Topology& topology,
                        const std::string& path) {
  check_export_size(schedule, topology);
  check_replaceable(path, "a GOAL schedule",
                    [](std::string_view start) { return start.starts_with("num_ranks "); });
  OutputFile file(path);
  file.write(fmt::format("num_ranks {}\n", schedule.workload.ranks));
  for (int rank = 0; rank < schedule.workload.ranks; ++rank) {
    file.write(fmt::format("\nrank {} {{\n", rank));
    const std::vector<ExportTask> tasks = export_tasks(schedule, topology, rank);
    for (std::size_t id = 0; id < tasks.size(); ++id) {
      file.write(fmt::format("l{}: {}\n", id, goal_statement(tasks[id])));
      for (const int earlier : tasks[id].after)
        file.write(fmt::format("l{} requires l{}\n", id, earlier));
    }
    file.write("}\n");
  }
  file.commit();
  return path;
}

}  // namespace attn2d
