#include "attn2d/sim/calibrate/measurements.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <cmath>
#include <filesystem>
#include <nlohmann/json.hpp>

#include "attn2d/sim/measurements/patterns.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/files.hpp"
#include "attn2d/support/json.hpp"
#include "attn2d/support/names.hpp"
#include "attn2d/support/text.hpp"
#include "attn2d/topologies/fields.hpp"

namespace attn2d {
namespace {

constexpr int kRecordFormat = 1;
constexpr const char* kRecordKind = "\"attn2drun-record\"";
constexpr double kMaxRecordedAmount = 1e15;

/// One object of a record. Its complaints name the field; the caller adds the file and the row.
class RecordRow {
 public:
  explicit RecordRow(const nlohmann::json& object) : object_(object) {
    if (!object.is_object()) throw InputError("expected a JSON object");
  }

  bool has(const char* name) const { return object_.contains(name); }

  const nlohmann::json& field(const char* name) const {
    if (!has(name)) throw InputError(fmt::format("'{}' is missing", name));
    return object_[name];
  }
  const nlohmann::json& list(const char* name) const {
    if (!field(name).is_array()) throw InputError(fmt::format("'{}' must be a list", name));
    return field(name);
  }
  std::string text(const char* name) const {
    if (!field(name).is_string()) throw InputError(fmt::format("'{}' must be text", name));
    return field(name).get<std::string>();
  }
  double number(const char* name, double least, double most) const {
    return number_within(field(name), name, least, most);
  }
  double seconds(const char* name) const { return number(name, 1e-12, 1e6); }
  int count(const char* name, double most, double least = 1) const {
    const double value = number(name, least, most);
    if (value != std::floor(value)) throw InputError(fmt::format("'{}' must be whole", name));
    return static_cast<int>(value);
  }
  /// The index of the field's text among `words`.
  int choice(const char* name, const std::vector<std::string>& words) const {
    const auto found = std::find(words.begin(), words.end(), text(name));
    if (found == words.end()) throw InputError(unknown_name_message(name, text(name), words));
    return static_cast<int>(found - words.begin());
  }
  DataType type() const { return static_cast<DataType>(choice("dtype", {"bf16", "fp16", "fp32"})); }

  static double number_within(const nlohmann::json& value, const char* name, double least,
                              double most) {
    if (!value.is_number() || value.get<double>() < least || value.get<double>() > most) {
      throw InputError(fmt::format("'{}' must be a number from {:g} to {:g}", name, least, most));
    }
    return value.get<double>();
  }

 private:
  const nlohmann::json& object_;
};

Workload recorded_heads(const RecordRow& row) {
  Workload workload;
  workload.batch = row.count("batch", kMaxBatch);
  workload.heads = row.count("heads", kMaxHeads);
  workload.kv_heads = row.count("kv_heads", kMaxHeads);
  workload.head_dim = row.count("head_dim", kMaxHeadDim);
  workload.v_head_dim = row.count("v_head_dim", kMaxHeadDim);
  workload.type = row.type();
  workload.mask = row.choice("mask", {"causal", "full"}) == 0 ? Mask::causal() : Mask::full();
  if (row.has("window") && !row.field("window").is_null()) {
    workload.mask = workload.mask.with_window(row.count("window", kMaxTokens, 0));
  }
  return workload;
}

TransferTiming recorded_transfer(const RecordRow& row) {
  TransferTiming transfer;
  transfer.pattern = parse_pattern(row.text("op"));
  transfer.bytes = row.number("bytes", 1, kMaxRecordedAmount);
  transfer.nodes = row.count("nodes", kMaxRanks);
  const int most_per_node = kMaxRanks / transfer.nodes;
  transfer.gpus_per_node = row.count("gpus_per_node", most_per_node);
  if (transfer.nodes * transfer.gpus_per_node == 1) throw InputError("one rank transfers nothing");
  transfer.staged = !row.has("staged") || row.field("staged") == true;
  transfer.seconds = row.seconds("time_s");
  return transfer;
}

KernelTiming recorded_kernel(const RecordRow& row, std::vector<Pass> passes) {
  return {std::move(passes), row.count("queries", kMaxTokens), row.count("keys", kMaxTokens),
          recorded_heads(row), row.seconds("time_s")};
}

RunTiming recorded_run(const RecordRow& row) {
  Workload workload = recorded_heads(row);
  workload.seq = row.count("seq", kMaxTokens);
  workload.ranks = row.count("ranks", kMaxRanks);
  workload.ranks_per_node = row.count("gpus_per_node", kMaxRanks);
  workload.training = row.choice("pass", {"train", "forward"}) == 0;
  if (row.has("cached")) workload.cached = row.count("cached", kMaxTokens, 0);
  if (row.has("documents") && !row.list("documents").empty()) {
    std::vector<std::int64_t> lengths;
    for (const nlohmann::json& length : row.list("documents")) {
      lengths.push_back(std::llround(RecordRow::number_within(length, "documents", 1, kMaxTokens)));
    }
    workload.mask = workload.mask.with_documents(lengths);
  }
  validate(workload);
  return {row.text("algorithm"), workload, row.seconds("forward_s"),
          workload.training ? row.seconds("backward_s") : 0};
}

void add_recorded_row(const RecordRow& row, KernelFamilyTimings& timings,
                      Measurements& measurements) {
  const std::string op = row.text("op");
  if (op == "attend") {
    timings.attention.push_back(recorded_kernel(row, {Pass::kForward}));
  } else if (op == "attend-backward") {
    timings.attention.push_back(recorded_kernel(row, {Pass::kBackward}));
  } else if (op == "attend-both") {
    timings.attention.push_back(recorded_kernel(row, {Pass::kForward, Pass::kBackward}));
  } else if (op == "merge" || op == "accumulate" || op == "copy") {
    timings.memory_passes.push_back(
        {op == "merge", row.number("bytes", 1, kMaxRecordedAmount), row.seconds("time_s"),
         row.has("waits_for_host") && row.field("waits_for_host") == true});
  } else if (op == "gemm") {
    const auto side = [&](const char* name) { return row.number(name, 1, kMaxTokens); };
    measurements.gemms.push_back(
        {side("m"), side("n"), side("k"), row.type(), row.seconds("time_s")});
  } else if (op == "overlap") {
    timings.overlaps.push_back({recorded_transfer(RecordRow(row.field("transfer"))),
                                RecordRow(row.field("kernel")).seconds("time_s"),
                                row.seconds("transfer_s"), row.seconds("kernel_s")});
  } else if (op == "attention") {
    timings.runs.push_back(recorded_run(row));
  } else {
    measurements.transfers.push_back(recorded_transfer(row));
  }
}

void add_recorded_device(const RecordRow& record, MeasuredDevice& device) {
  const bool is_cpu = record.choice("backend", {"cpu", "cuda"}) == 0;
  if (!device.name.empty() && is_cpu != device.is_cpu) {
    throw InputError("CPU and CUDA records describe different machines; calibrate them apart");
  }
  device.is_cpu = is_cpu;
  device.name = record.text("device").empty() ? "device" : record.text("device");
  device.gpus_per_node = std::max(device.gpus_per_node, record.count("gpus_per_node", kMaxRanks));
  if (record.has("device_memory_bytes")) {
    device.free_bytes = record.number("device_memory_bytes", 0, kMaxRecordedAmount);
  }
  if (record.has("device_total_memory_bytes")) {
    device.total_bytes = record.number("device_total_memory_bytes", 0, kMaxRecordedAmount);
  }
}

void add_recorded_versions(const RecordRow& record, Measurements& measurements) {
  if (!record.has("versions")) return;
  if (!record.field("versions").is_object()) throw InputError("'versions' must be an object");
  const RecordRow versions(record.field("versions"));
  for (const auto& entry : record.field("versions").items()) {
    const std::string version = versions.text(entry.key().c_str());
    const std::string& first =
        measurements.versions.try_emplace(entry.key(), version).first->second;
    if (first == version) continue;
    measurements.warnings.push_back(
        fmt::format("The records differ in the version of {}: {} and {}.", quote(entry.key()),
                    quote(first), quote(version)));
  }
}

/// A record that does not name its kernels is attn2drun's.
std::string recorded_kernels(const RecordRow& record) {
  return record.has("kernels") ? record.text("kernels") : "attn2d-" + record.text("backend");
}

void add_record(std::string_view text, const std::string& file_name, Measurements& measurements) {
  const nlohmann::json json = parse_json(text, file_name);
  std::string place = printable(file_name);
  try {
    const RecordRow record(json);
    const int format = record.count("format", 1e9);
    if (format != kRecordFormat) {
      throw InputError(
          fmt::format("this attn2d reads format {}, not {}; upgrade it", kRecordFormat, format));
    }
    add_recorded_device(record, measurements.device);
    if (!measurements.device.is_cpu) measurements.gpu_names.insert(measurements.device.name);
    add_recorded_versions(record, measurements);
    KernelFamilyTimings& timings = measurements.by_kernels[recorded_kernels(record)];
    if (record.has("calls")) {
      timings.calls = static_cast<AttentionCalls>(record.choice("calls", attention_calls_words()));
    }
    if (record.list("measurements").empty()) throw InputError("it has no measurements");
    int index = 0;
    for (const nlohmann::json& row : record.list("measurements")) {
      place = fmt::format("{}: measurement {}", printable(file_name), ++index);
      add_recorded_row(RecordRow(row), timings, measurements);
    }
  } catch (const InputError& error) {
    throw InputError(fmt::format("{}: {}", place, error.what()));
  }
}

bool is_record(std::string_view text) { return text.find(kRecordKind) != std::string_view::npos; }

/// With each folder replaced by its files, in the order of their names.
std::vector<std::string> measurement_files(const std::vector<std::string>& paths,
                                           const std::string& out) {
  std::error_code error;
  std::vector<std::string> files;
  for (const std::string& path : paths) {
    if (!is_folder(path)) {
      files.push_back(path);
      continue;
    }
    const auto first = std::ssize(files);
    for (const auto& entry : std::filesystem::directory_iterator(path, error)) {
      const std::filesystem::path& file = entry.path();
      if (std::filesystem::equivalent(file, out, error)) continue;
      if (!file.filename().string().starts_with('.')) files.push_back(file.string());
    }
    if (first == std::ssize(files)) throw InputError(fmt::format("{} holds no files", quote(path)));
    std::sort(files.begin() + first, files.end());
  }
  return files;
}

}  // namespace

void add_measurements(std::string_view text, const std::string& file_name, const NcclHints& hints,
                      Measurements& measurements) {
  if (is_record(text)) {
    add_record(text, file_name, measurements);
    return;
  }
  if (is_node_matrix(text)) {
    const NodeShape shape = parse_node_matrix(text, file_name, measurements.warnings);
    if (shape != measurements.node_shape.value_or(shape)) {
      throw InputError(
          fmt::format("{}: its node differs from an earlier file's; a topology has one "
                      "kind of node",
                      printable(file_name)));
    }
    measurements.node_shape = shape;
    // A job's output often has the matrix first and nccl-tests after it.
    if (text.find("algbw") == std::string_view::npos) return;
  }
  const NcclLog log = parse_nccl_log(text, file_name, hints);
  for (const NcclRun& run : log.runs) {
    measurements.gpu_names.insert(run.gpu_names.begin(), run.gpu_names.end());
    for (const NcclRow& row : run.rows) {
      measurements.transfers.push_back({run.pattern, static_cast<double>(row.bytes), run.nodes,
                                        run.gpus_per_node(), false, row.seconds});
    }
  }
  measurements.warnings.insert(measurements.warnings.end(), log.warnings.begin(),
                               log.warnings.end());
}

Measurements read_measurements(const std::vector<std::string>& paths, const NcclHints& hints,
                               const std::string& out) {
  Measurements measurements;
  const std::vector<std::string> files = measurement_files(paths, out);
  std::vector<std::string> refusals;
  for (const std::string& file : files) {
    std::string text;
    try {
      text = read_text_file(file, "measurement file");
      add_measurements(text, file, hints, measurements);
    } catch (const InputError& refusal) {
      if (is_record(text) || is_node_matrix(text) || !path_exists(file)) throw;
      refusals.emplace_back(refusal.what());
      measurements.warnings.push_back(fmt::format("Skipped a file: {}", refusal.what()));
    }
  }
  if (!refusals.empty() && refusals.size() == files.size()) throw InputError(refusals.front());
  return measurements;
}

}  // namespace attn2d
