#include "attn2d/schedule/algorithms/packed/group_cost.hpp"

#include <algorithm>
#include <bit>
#include <numeric>

#include "attn2d/schedule/algorithms/parts/grid_shapes.hpp"
#include "attn2d/schedule/algorithms/parts/layouts.hpp"
#include "attn2d/schedule/counters.hpp"

namespace attn2d::packed {
namespace {

// Assumed, as orders of magnitude for today's GPUs. They steer choices and enter no prediction.
constexpr double kNodeLinkAdvantage = 4;
constexpr double kMostNearFlopsPerByte = 12'000;  // PCIe
constexpr double kGpuLaunchFlops = 2e9;
constexpr double kLastWaveRows = 6000;  // of one head
constexpr double kMostLastWaveShare = 0.1;
constexpr double kUnhiddenShare = 0.3;  // of the shorter of kernels and transfers

/// Any part of a node, then whole nodes in steps of about a tenth, then the job.
std::vector<int> group_sizes(const Workload& workload) {
  const int node = workload.ranks_per_node;
  std::vector<int> sizes;
  for (int size = 1; size < workload.ranks;) {
    sizes.push_back(size);
    const int unit = size < node ? 1 : node;
    size += unit * static_cast<int>(std::bit_floor(std::max<unsigned>(1, size / unit / 8)));
    if (sizes.back() < node) size = std::min(size, node);
  }
  sizes.push_back(workload.ranks);
  return sizes;
}

}  // namespace

GroupCosts::GroupCosts(const Workload& workload, double link_flops_per_byte)
    : workload_(workload),
      far_flops_per_byte_(link_flops_per_byte),
      near_flops_per_byte_(
          std::min(link_flops_per_byte / kNodeLinkAdvantage, kMostNearFlopsPerByte)),
      bytes_per_token_and_head_((workload.training ? 2.0 : 1.0) * workload.batch *
                                element_bytes(workload.type) *
                                (workload.head_dim + workload.v_head_dim)),
      even_share_flops_(document_flops({0, workload.seq}) / workload.ranks),
      // Work too small for a GPU is not meant for one.
      launch_flops_(std::min(kGpuLaunchFlops, even_share_flops_ / 1000)),
      head_loads_(std::min(workload.heads, workload.ranks) + 1) {
  for (int members = 1; members < std::ssize(head_loads_); ++members) {
    head_loads_[members] = head_load(workload, members);
  }
  for (const int size : group_sizes(workload)) {
    for (const int members : divisors_of(size)) {
      if (members > workload.heads) break;
      for (const GridShape grid : grids_of(size / members)) shapes_.push_back({members, grid});
    }
  }
}

double GroupCosts::document_flops(Interval document) const {
  const TokenSet tokens = TokenSet::range(document);
  const double pairs = static_cast<double>(count_visible_pairs(workload_.mask, tokens, tokens)) *
                       workload_.batch * workload_.heads;
  return attention_flops(workload_, Pass::kForward, pairs) +
         (workload_.training ? attention_flops(workload_, Pass::kBackward, pairs) : 0);
}

double GroupCosts::loan_flops_per_token() const {
  return bytes_per_token_and_head_ * (workload_.heads + workload_.kv_heads) * far_flops_per_byte_;
}

double GroupCosts::time_flops(const Load& load) const {
  const auto overlapped = [](double compute, double transfer) {
    return std::max(compute, transfer) + kUnhiddenShare * std::min(compute, transfer);
  };
  if (!workload_.training) return overlapped(load.compute_flops, load.transfer_flops);
  // The passes send alike, and one cannot hide the other's transfers.
  constexpr double kForwardShare = 2.0 / 7;
  return overlapped(kForwardShare * load.compute_flops, load.transfer_flops / 2) +
         overlapped((1 - kForwardShare) * load.compute_flops, load.transfer_flops / 2);
}

bool GroupCosts::has_even_work(Interval document) const {
  const std::int64_t window = workload_.mask.window();
  if (window == 0) return !workload_.mask.is_causal();
  return 8 * window <= document.end - document.begin;
}

Load GroupCosts::load_of(Interval document, double flops, GroupShape shape) const {
  const HeadLoad heads = head_loads_[shape.members];
  const GridShape grid = shape.grid;
  const double cell_tokens = static_cast<double>(document.end - document.begin) / grid.size();
  const int node = workload_.ranks_per_node;

  // What one byte to each peer costs, and the launches that pack and unpack the pieces.
  const auto line_flops = [&](int stride, int size, double bytes_per_peer, int tensors) {
    if (size == 1) return 0.0;
    const int near = shape.size() <= node ? size : std::gcd(size, node / std::gcd(node, stride));
    return bytes_per_peer *
               ((near - 1) * near_flops_per_byte_ + (size - near) * far_flops_per_byte_) +
           2 * size * tensors * launch_flops_;
  };
  double share_seen = 1;  // of the other rows' keys
  if (workload_.mask.window() > 0 && grid.rows > 1 && has_even_work(document)) {
    const double halo =
        static_cast<double>(workload_.mask.window()) * (workload_.mask.is_causal() ? 1 : 2);
    share_seen = std::min(1.0, halo / (cell_tokens * grid.columns * (grid.rows - 1)));
  }
  const double cell_bytes = cell_tokens * bytes_per_token_and_head_;
  constexpr int kQuerySideTensors = 7;
  constexpr int kKeySideTensors = 4;
  // A kernel of its own ends with a last wave of tiles that leaves processors idle.
  const double compute = flops * heads.heads / workload_.heads / grid.size();
  const double rows = cell_tokens * grid.columns * heads.heads * workload_.batch;
  const double last_wave = std::min(kMostLastWaveShare, kLastWaveRows / rows);
  return {compute * (1 + last_wave),
          line_flops(1, shape.members, cell_bytes / shape.members * (heads.heads + heads.kv_heads),
                     kQuerySideTensors + kKeySideTensors) +
              line_flops(shape.members, grid.columns, cell_bytes * heads.heads, kQuerySideTensors) +
              line_flops(shape.members * grid.columns, grid.rows,
                         cell_bytes * heads.kv_heads * share_seen, kKeySideTensors)};
}

std::vector<GroupOption> GroupCosts::options(Interval document) const {
  const double flops = document_flops(document);
  std::vector<GroupOption> best;
  for (const GroupShape shape : shapes_) {
    if (shape.size() > document.end - document.begin) break;
    // Once a rank's part is this small, more ranks add only transfers.
    constexpr double kLeastShare = 0.05;
    const bool new_size = best.empty() || best.back().shape.size() < shape.size();
    if (new_size && shape.size() > workload_.ranks_per_node && !best.empty() &&
        flops < kLeastShare * even_share_flops_ * best.back().shape.size() &&
        document.end - document.begin <
            workload_.seq / workload_.ranks / 2 * best.back().shape.size()) {
      break;
    }
    const GroupOption option{shape, load_of(document, flops, shape)};
    if (new_size) {
      best.push_back(option);
    } else if (time_flops(option.load) < time_flops(best.back().load)) {
      best.back() = option;
    }
  }
  return best;
}

}  // namespace attn2d::packed
