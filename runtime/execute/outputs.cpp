#include "attn2d/runtime/execute/outputs.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

#include "attn2d/kernels/cpu/elements.hpp"

namespace attn2d {
namespace {

double difference_between_copies(float left, float right) {
  if (left == right || (std::isnan(left) && std::isnan(right))) return 0;
  const double difference = std::abs(double{left} - right);
  return std::isnan(difference) ? std::numeric_limits<double>::infinity() : difference;
}

/// A part of a region as it travels, followed by its rows in the region and then by its values.
struct PartHeader {
  HeadRange heads;
  std::int64_t rows = 0;
};

/// Puts together messages that hold part after part.
GatheredTensor assemble(const Buffer& whole, const std::vector<std::string>& messages) {
  GatheredTensor gathered;
  gathered.values.assign(whole.elements(), std::numeric_limits<float>::quiet_NaN());
  std::vector<bool> written(whole.elements());
  for (std::string_view rest : messages) {
    while (!rest.empty()) {
      const PartHeader part = take_values<PartHeader>(rest, 1)[0];
      const std::vector<std::int32_t> rows = take_values<std::int32_t>(rest, part.rows);
      const std::int64_t width = std::int64_t{part.heads.size()} * whole.dim;
      const std::vector<float> values = take_values<float>(rest, part.rows * width);
      const float* next = values.data();
      for (const std::int64_t row : rows) {
        const std::int64_t first =
            (row * whole.heads.size() + part.heads.begin - whole.heads.begin) * whole.dim;
        for (std::int64_t i = first; i < first + width; ++i, ++next) {
          if (written[i]) {
            gathered.disagreement = std::max(gathered.disagreement,
                                             difference_between_copies(gathered.values[i], *next));
          }
          gathered.values[i] = *next;
          written[i] = true;
        }
      }
    }
  }
  return gathered;
}

}  // namespace

std::vector<Tensor> result_tensors(const Workload& workload) {
  if (!workload.training) return {Tensor::kO, Tensor::kLse};
  return {Tensor::kO, Tensor::kLse, Tensor::kDQ, Tensor::kDK, Tensor::kDV};
}

void RankOutputs::fetch(Device& device, const std::vector<PlacedBuffer>& outputs) {
  for (const PlacedBuffer& output : outputs) {
    const std::int64_t bytes = output.buffer.bytes();
    if (bytes == 0) continue;
    parts_.push_back({output.buffer, std::vector<std::byte>(bytes)});
    device.download(parts_.back().bytes.data(), output.data, bytes);
  }
}

Buffer RankOutputs::describe(Tensor tensor, const Region& region) const {
  return {.tensor = tensor,
          .tokens = TokenSet::range(region.tokens),
          .heads = is_key_side(tensor) ? workload_.kv_heads_of(region.heads) : region.heads,
          .dim = dim_of(tensor, workload_)};
}

std::string RankOutputs::pack(Tensor tensor, const Region& region) const {
  std::string message;
  std::vector<float> values;
  for (const Part& part : parts_) {
    const Buffer& held = part.buffer;
    if (held.tensor != tensor) continue;
    Buffer piece = describe(tensor, region);
    piece.tokens = held.tokens.within(region.tokens);
    piece.heads = common_heads(piece.heads, held.heads);
    if (piece.elements() == 0) continue;

    const PartHeader header{piece.heads, piece.tokens.size()};
    append_values<PartHeader>(message, {&header, 1});
    append_values<std::int32_t>(message, TokenSet::range(region.tokens).rows_of(piece.tokens));
    values.resize(piece.heads.size() * piece.dim);
    const std::int64_t first_row = held.tokens.count_below(region.tokens.begin);
    for (std::int64_t row = first_row; row < first_row + piece.tokens.size(); ++row) {
      const std::int64_t head = (row * held.batch + region.batch) * held.heads.size() +
                                piece.heads.begin - held.heads.begin;
      cpu::to_floats(&part.bytes[head * held.dim * element_bytes(held.type)], held.type,
                     std::ssize(values), values.data());
      append_values<float>(message, values);
    }
  }
  return message;
}

GatheredTensor RankOutputs::gather(World& world, Tensor tensor,
                                   std::span<const Region> regions) const {
  std::vector<std::string> messages;
  for (const Region& region : regions) messages.push_back(pack(tensor, region));
  messages = all_to_all(world, std::move(messages));
  if (world.rank() >= std::ssize(regions)) return {};
  return assemble(describe(tensor, regions[world.rank()]), messages);
}

std::vector<NonFiniteRow> RankOutputs::find_non_finite(World& world) const {
  std::vector<NonFiniteRow> rows;
  for (const Part& part : parts_) {
    const Buffer& held = part.buffer;
    std::vector<float> values(held.dim);
    for (std::int64_t row = 0; row < held.elements() / held.dim; ++row) {
      cpu::to_floats(&part.bytes[row * held.dim * element_bytes(held.type)], held.type, held.dim,
                     values.data());
      if (std::all_of(values.begin(), values.end(), [](float x) { return std::isfinite(x); }))
        continue;
      rows.push_back({held.tensor, address_of_row(held, row)});
      break;
    }
  }
  rows = all_gather_values(world, rows);
  std::vector<NonFiniteRow> one_each;
  for (const Tensor tensor : result_tensors(workload_)) {
    const auto found = std::find_if(rows.begin(), rows.end(),
                                    [&](const NonFiniteRow& row) { return row.tensor == tensor; });
    if (found != rows.end()) one_each.push_back(*found);
  }
  return one_each;
}

}  // namespace attn2d
