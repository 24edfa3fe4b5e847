#include "attn2d/runtime/files/record.hpp"

#include "attn2d/cli/workload_flags.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/files.hpp"

namespace attn2d {

Record versions_of(const Worker& worker) {
  Record versions;
  versions.set("attn2d", ATTN2D_VERSION);
  for (const auto& [library, version] : worker.backend.versions) versions.set(library, version);
  if (const std::string mpi = worker.world.library(); !mpi.empty()) versions.set("mpi", mpi);
  return versions;
}

Record head_fields(const Workload& workload) {
  return Record()
      .set("batch", workload.batch)
      .set("heads", workload.heads)
      .set("kv_heads", workload.kv_heads)
      .set("head_dim", workload.head_dim)
      .set("v_head_dim", workload.v_head_dim)
      .set("dtype", name_of(workload.type));
}

Record attention_measurement(const Schedule& schedule, const RunResult& result) {
  const Workload& workload = schedule.workload;
  Record row;
  row.set("op", "attention").set("algorithm", schedule.spec);
  const Record described = workload_record({workload, std::nullopt});
  for (const Field& field : described.fields()) {
    const bool is_null = std::holds_alternative<std::monostate>(field.value.held);
    if (!is_null && !field.name.ends_with("layers")) row.set(field.name, field.value);
  }
  return row.set("gpus_per_node", workload.ranks_per_node)
      .set("forward_s", result.forward_s)
      .set("backward_s", result.backward_s)
      .set("time_s", result.attention_s())
      .set("sent_bytes_per_rank", result.sent_bytes_per_rank);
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
                  const std::vector<Record>& measurements) {
  const Device& device = *worker.backend.device;
  Record record;
  record.set("format", 1)
      .set("kind", "attn2drun-record")
      .set("backend", worker.kind.name)
      .set("transport", worker.world.name())
      .set("device", device.name())
      .set("kernels", "attn2d-" + worker.kind.name)
      .set("versions", versions_of(worker))
      .set("device_total_memory_bytes", device.total_bytes() / worker.ranks_sharing_memory())
      .set("device_memory_bytes", device.available_bytes() / worker.ranks_sharing_memory())
      .set("ranks", worker.world.size())
      .set("nodes", worker.layout.nodes)
      .set("gpus_per_node", worker.layout.ranks_per_node)
      .set("measurements", measurements);
  write_file(path, to_json(record, true) + "\n");
}

void write_unfinished_record(const std::string& path, const Worker& worker,
                             const std::vector<Record>& measurements) {
  if (!is_written_directly(path)) write_record(path, worker, measurements);
}

}  // namespace attn2d
