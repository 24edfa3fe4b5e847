#include <fmt/core.h>

#include <cmath>
#include <deque>

#include "attn2d/sim/export/export.hpp"
#include "attn2d/sim/export/tasks.hpp"
#include "attn2d/support/files.hpp"

// The few fields of Chakra's et_def.proto that ASTRA-sim reads, written without a protobuf library,
// whose version would have to match that tool chain's.
namespace attn2d {
namespace {

enum class ChakraField : std::uint8_t {
  kMetadataVersion = 1,

  kNodeId = 1,
  kNodeName = 2,
  kNodeType = 3,
  kNodeDataDeps = 5,
  kNodeDurationMicros = 7,
  kNodeAttribute = 10,

  kAttributeName = 1,
  kAttributeInt32 = 7,
  kAttributeInt64 = 9,
  kAttributeBool = 27,
};
constexpr int kChakraComputeNode = 4, kChakraSendNode = 5, kChakraReceiveNode = 6;

std::string varint(std::uint64_t number) {
  std::string bytes;
  for (; number >= 0x80; number >>= 7) bytes += static_cast<char>(number | 0x80);
  return bytes + static_cast<char>(number);
}

std::string with_length(const std::string& bytes) { return varint(bytes.size()) + bytes; }

std::string number_field(ChakraField field, std::uint64_t number) {
  return varint(static_cast<int>(field) << 3) + varint(number);
}

std::string bytes_field(ChakraField field, const std::string& bytes) {
  constexpr int kLengthDelimited = 2;
  return varint(static_cast<int>(field) << 3 | kLengthDelimited) + with_length(bytes);
}

std::string chakra_attribute(const std::string& name, ChakraField type, std::uint64_t number) {
  return bytes_field(ChakraField::kNodeAttribute,
                     bytes_field(ChakraField::kAttributeName, name) + number_field(type, number));
}

std::string chakra_node(const ExportTask& task, std::size_t id, int rank) {
  using enum ChakraField;
  const bool computes = task.kind == ExportTask::Kind::kCompute;
  const bool sends = task.kind == ExportTask::Kind::kSend;
  const int message_type = sends ? kChakraSendNode : kChakraReceiveNode;
  std::string node = number_field(kNodeId, id) + bytes_field(kNodeName, task.name) +
                     number_field(kNodeType, computes ? kChakraComputeNode : message_type);
  std::string packed_ids;
  for (const int earlier : task.after) packed_ids += varint(earlier);
  if (!packed_ids.empty()) node += bytes_field(kNodeDataDeps, packed_ids);
  if (computes) node += number_field(kNodeDurationMicros, std::llround(task.seconds * 1e6));
  // ASTRA-sim runs one GPU computation at a time, whatever its stream. Its CPU is the one other
  // unit on which a copy can run beside a kernel.
  const bool beside_kernels = computes && task.stream != Stream::kCompute;
  node += chakra_attribute("is_cpu_op", kAttributeBool, beside_kernels ? 1 : 0);
  node += chakra_attribute("stream", kAttributeInt64, static_cast<int>(task.stream));
  if (computes) return node;
  return node + chakra_attribute("comm_src", kAttributeInt32, sends ? rank : task.peer) +
         chakra_attribute("comm_dst", kAttributeInt32, sends ? task.peer : rank) +
         chakra_attribute("comm_tag", kAttributeInt32, task.tag) +
         chakra_attribute("comm_size", kAttributeInt64, task.bytes);
}

}  // namespace

std::string export_chakra(const Schedule& schedule, const Topology& topology,
                          const std::string& prefix) {
  check_export_size(schedule, topology);
  std::string stem = prefix;
  if (stem.ends_with('/')) make_folder(stem);
  if (is_folder(stem)) stem += stem.ends_with('/') ? "schedule" : "/schedule";

  const int ranks = schedule.workload.ranks;
  std::deque<OutputFile> files;
  for (int rank = 0; rank < ranks; ++rank) {
    OutputFile& file = files.emplace_back(fmt::format("{}.{}.et", stem, rank));
    file.write(with_length(bytes_field(ChakraField::kMetadataVersion, "0.0.4")));
    const std::vector<ExportTask> tasks = export_tasks(schedule, topology, rank);
    for (std::size_t id = 0; id < tasks.size(); ++id)
      file.write(with_length(chakra_node(tasks[id], id, rank)));
    file.close();
  }
  commit_together(files);
  return fmt::format("{0}.0.et to {0}.{1}.et", stem, ranks - 1);
}

}  // namespace attn2d
