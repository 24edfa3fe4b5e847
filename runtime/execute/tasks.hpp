#pragma once

#include <string>
#include <unordered_map>
#include <variant>
#include <vector>

#include "attn2d/runtime/device.hpp"
#include "attn2d/runtime/transport.hpp"

// A task is one call of a device or a transport, with every address worked out.
namespace attn2d {

struct ExchangeTask {
  std::vector<Message> sends, receives;
  RankGroup group;
};

/// A collective that the transport runs itself.
struct CollectiveTask {
  RankGroup group;
  CollectiveKind kind = CollectiveKind::kAllGather;
  std::vector<DenseTensor> tensors;
};

using Task = std::variant<Kernel, ExchangeTask, CollectiveTask>;
using Tasks = std::vector<Task>;

inline RankGroup whole_job(const Workload& workload) { return {0, 1, workload.ranks}; }

/// What `rank` hands to its transport. A collective counts as its ring form.
std::int64_t handed_bytes(const Task& task, int rank);

/// A buffer at its address on the device.
struct PlacedBuffer {
  Buffer buffer;
  std::byte* data = nullptr;

  TensorView view() const;
};

/// Appends tasks to a list, leaving out those with nothing to do. It keeps the row tables that
/// they point to on the device, so it must outlive them.
class TaskWriter {
 public:
  TaskWriter(Device& device, const Workload& workload, double scale)
      : device_(device), workload_(workload), scale_(static_cast<float>(scale)) {}

  const Workload& workload() const { return workload_; }
  /// The tasks since the last call.
  Tasks take();

  void attend(const PlacedBuffer& q, const PlacedBuffer& k, const PlacedBuffer& v,
              const PlacedBuffer& o, const PlacedBuffer& lse);
  /// `place` gives each of the operation's buffers its address.
  void attend_backward(const AttendBackward& operation,
                       const std::function<PlacedBuffer(const Buffer&)>& place);
  void copy(const PlacedBuffer& from, const PlacedBuffer& to);
  void accumulate(const PlacedBuffer& from, const PlacedBuffer& to);
  void merge(const PlacedBuffer& from_o, const PlacedBuffer& from_lse, const PlacedBuffer& to_o,
             const PlacedBuffer& to_lse);
  void exchange(ExchangeTask exchange);
  void add(Task task) { tasks_.push_back(std::move(task)); }

 private:
  AttentionInputs attention_inputs(const PlacedBuffer& q, const PlacedBuffer& k,
                                   const PlacedBuffer& v);
  /// Its count is 0 where the two have nothing in common.
  RowPairs pair_rows(const Buffer& from, const Buffer& to);
  template <typename Entry>
  const Entry* table(const std::vector<Entry>& entries);

  Device& device_;
  Workload workload_;
  float scale_;  ///< of the scores
  Tasks tasks_;
  std::unordered_map<std::string, DeviceMemory> tables_;  ///< by content
};

}  // namespace attn2d
