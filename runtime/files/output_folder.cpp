#include "attn2d/runtime/files/output_folder.hpp"

#include <algorithm>
#include <deque>

#include "attn2d/runtime/files/input_folder.hpp"
#include "attn2d/support/files.hpp"

namespace attn2d {
namespace {

constexpr std::int64_t kElementsPerWrite = std::int64_t{1} << 22;

Shape file_shape(Tensor tensor, const Workload& workload) {
  if (tensor == Tensor::kLse) return {workload.batch, workload.heads, workload.seq};
  return {workload.batch, workload.seq, is_key_side(tensor) ? workload.kv_heads : workload.heads,
          dim_of(tensor, workload)};
}

/// The regions of one sequence in the order of the file.
std::vector<Region> file_regions(Tensor tensor, const Workload& workload, int batch) {
  std::vector<Region> regions;
  if (tensor == Tensor::kLse) {
    for (int head = 0; head < workload.heads; ++head) {
      regions.push_back({batch, {0, workload.seq}, {head, head + 1}});
    }
    return regions;
  }
  const std::int64_t tokens =
      std::max<std::int64_t>(1, kElementsPerWrite / (workload.heads * dim_of(tensor, workload)));
  for (std::int64_t first = 0; first < workload.seq; first += tokens) {
    regions.push_back(
        {batch, {first, std::min(first + tokens, workload.seq)}, {0, workload.heads}});
  }
  return regions;
}

}  // namespace

void prepare_output_folder(const std::string& folder, const Workload& workload) {
  make_folder(folder);
  for (const Tensor tensor : result_tensors(workload)) check_writable(npy_path(folder, tensor));
}

void write_output_folder(World& world, const RankOutputs& outputs, const std::string& folder) {
  const Workload& workload = outputs.workload();
  std::deque<OutputFile> files;
  for (const Tensor tensor : result_tensors(workload)) {
    on_rank_0(world, [&] {
      files.emplace_back(npy_path(folder, tensor))
          .write(npy_float32_header(file_shape(tensor, workload)));
    });
    for (int batch = 0; batch < workload.batch; ++batch) {
      for (const Region& region : file_regions(tensor, workload, batch)) {
        const std::vector<float> values = outputs.gather(world, tensor, {&region, 1}).values;
        on_rank_0(world, [&] {
          files.back().write(
              {reinterpret_cast<const char*>(values.data()), values.size() * sizeof(float)});
        });
      }
    }
  }
  on_rank_0(world, [&] {
    for (OutputFile& file : files) file.close();
    for (OutputFile& file : files) file.commit();
  });
}

}  // namespace attn2d
