#pragma once

#include <string>

#include "attn2d/runtime/execute/outputs.hpp"
#include "attn2d/runtime/files/tensor_layout.hpp"

namespace attn2d {

/// Makes the folder if it is missing. Throws InputError unless the results can be written there.
void prepare_output_folder(const std::string& folder, const Workload& workload);

/// Called by all ranks together. Rank 0 writes a float32 .npy file for each result, a stretch of
/// tokens at a time. The files appear together once all are whole. Log-sum-exp is [batch, heads,
/// seq] in every layout.
void write_output_folder(World& world, const RankOutputs& outputs, const std::string& folder,
                         const TensorLayout& layout);

}  // namespace attn2d
