#include "attn2d/runtime/files/record.hpp"

#include "attn2d/cli/workload_flags.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/files.hpp"

namespace attn2d {

Json versions_of(const Worker& worker) {
  Json versions = {{"attn2d", ATTN2D_VERSION}};
  for (const auto& [library, version] : worker.backend.versions) versions[library] = version;
  if (const std::string mpi = worker.world.library(); !mpi.empty()) versions["mpi"] = mpi;
  return versions;
}

Json attention_measurement(const Schedule& schedule, const RunResult& result) {
  const Workload& workload = schedule.workload;
  Json row = {{"op", "attention"}, {"algorithm", schedule.spec}};
  const Json described = workload_record({workload, std::nullopt});
  for (const auto& [name, value] : described.items()) {
    if (!value.is_null() && !name.ends_with("layers")) row[name] = value;
  }
  return with_fields(row, {{"gpus_per_node", workload.ranks_per_node},
                           {"forward_s", result.forward_s},
                           {"backward_s", result.backward_s},
                           {"time_s", result.attention_s()},
                           {"sent_bytes_per_rank", result.sent_bytes_per_rank}});
}

void check_record_path(const std::string& path, const Worker& worker) {
  if (worker.backend.shares_one_gpu) {
    throw InputError("ranks that share a GPU give no times to calibrate with; give each its own");
  }
  check_replaceable(path, "a record", [](std::string_view start) {
    return start.find("\"attn2drun-record\"") != std::string_view::npos;
  });
}

void write_record(const std::string& path, const Worker& worker,
                  const std::vector<Json>& measurements) {
  const Device& device = *worker.backend.device;
  Json record = {
      {"format", 1},
      {"kind", "attn2drun-record"},
      {"backend", worker.kind.name},
      {"transport", worker.world.name()},
      {"device", device.name()},
      {"kernels", worker.kernels()},
      {"versions", versions_of(worker)},
      {"device_total_memory_bytes", device.total_bytes() / worker.ranks_sharing_memory()},
      {"device_memory_bytes", device.available_bytes() / worker.ranks_sharing_memory()},
      {"ranks", worker.world.size()},
      {"nodes", worker.layout.nodes},
      {"gpus_per_node", worker.layout.ranks_per_node},
      {"measurements", measurements}};
  if (worker.uses_cudnn) record["calls"] = "stock-varlen";
  write_file(path, dump_json(record, true) + "\n");
}

void write_unfinished_record(const std::string& path, const Worker& worker,
                             const std::vector<Json>& measurements) {
  if (!is_written_directly(path)) write_record(path, worker, measurements);
}

}  // namespace attn2d
