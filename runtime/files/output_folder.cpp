#include "attn2d/runtime/files/output_folder.hpp"

#include <algorithm>
#include <deque>

#include "attn2d/runtime/files/input_folder.hpp"
#include "attn2d/support/files.hpp"

namespace attn2d {
namespace {

constexpr std::int64_t kElementsPerWrite = std::int64_t{1} << 22;

int heads_in_file(Tensor tensor, const Workload& workload) {
  return is_key_side(tensor) ? workload.kv_heads : workload.heads;
}

Shape file_shape(Tensor tensor, const Workload& workload, const TensorLayout& layout) {
  if (tensor == Tensor::kLse) return {workload.batch, workload.heads, workload.seq};
  const auto shape = layout.arrange<std::int64_t>(
      {workload.batch, workload.seq, heads_in_file(tensor, workload), dim_of(tensor, workload)});
  return {shape.begin(), shape.end()};
}

/// Regions of the same tokens, which take turns in the file token by token.
using FileStretch = std::vector<Region>;

/// In the order of the file.
std::vector<FileStretch> file_stretches(Tensor tensor, const Workload& workload,
                                        const TensorLayout& layout) {
  const bool by_head = tensor == Tensor::kLse || layout.precedes(kHeadAxis, kSeqAxis);
  const bool by_sequence = tensor == Tensor::kLse || layout.precedes(kBatchAxis, kSeqAxis);
  const int heads = by_head ? workload.heads / heads_in_file(tensor, workload) : workload.heads;
  const int sequences = by_sequence ? 1 : workload.batch;
  const std::int64_t tokens = std::max<std::int64_t>(
      1, kElementsPerWrite / (std::int64_t{sequences} * heads * dim_of(tensor, workload)));
  std::vector<FileStretch> stretches;
  for (int batch = 0; batch < workload.batch; batch += sequences) {
    for (int head = 0; head < workload.heads; head += heads) {
      for (std::int64_t first = workload.cached; first < workload.total_tokens(); first += tokens) {
        FileStretch& stretch = stretches.emplace_back(sequences);
        for (int i = 0; i < sequences; ++i) {
          stretch[i] = {batch + i,
                        {first, std::min(first + tokens, workload.total_tokens())},
                        {head, head + heads}};
        }
      }
    }
  }
  return stretches;
}

/// Called by all ranks together; rank 0 gets the values.
std::vector<float> gather_stretch(World& world, const RankOutputs& outputs, Tensor tensor,
                                  const FileStretch& stretch) {
  const std::size_t tokens = stretch[0].tokens.end - stretch[0].tokens.begin;
  std::vector<float> values;
  for (std::size_t i = 0; i < stretch.size(); ++i) {
    const std::vector<float> part = outputs.gather(world, tensor, {&stretch[i], 1}).values;
    const std::size_t width = part.size() / tokens;
    values.resize(part.size() * stretch.size());
    for (std::size_t token = 0; width > 0 && token < tokens; ++token) {
      std::copy_n(&part[token * width], width, &values[(token * stretch.size() + i) * width]);
    }
  }
  return values;
}

}  // namespace

void prepare_output_folder(const std::string& folder, const Workload& workload) {
  make_folder(folder);
  for (const Tensor tensor : result_tensors(workload)) check_writable(npy_path(folder, tensor));
}

void write_output_folder(World& world, const RankOutputs& outputs, const std::string& folder,
                         const TensorLayout& layout) {
  const Workload& workload = outputs.workload();
  std::deque<OutputFile> files;
  for (const Tensor tensor : result_tensors(workload)) {
    on_rank_0(world, [&] {
      files.emplace_back(npy_path(folder, tensor))
          .write(npy_float32_header(file_shape(tensor, workload, layout)));
    });
    for (const FileStretch& stretch : file_stretches(tensor, workload, layout)) {
      const std::vector<float> values = gather_stretch(world, outputs, tensor, stretch);
      on_rank_0(world, [&] {
        files.back().write(
            {reinterpret_cast<const char*>(values.data()), values.size() * sizeof(float)});
      });
    }
  }
  on_rank_0(world, [&] { commit_together(files); });
}

}  // namespace attn2d
