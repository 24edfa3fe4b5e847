#include "attn2d/schedule/algorithms/packed/group_cost.hpp"

#include <algorithm>
#include <bit>
#include <cmath>
#include <numeric>

#include "attn2d/schedule/algorithms/parts/grid_shapes.hpp"
#include "attn2d/schedule/algorithms/parts/layouts.hpp"
#include "attn2d/schedule/counters.hpp"

namespace attn2d::packed {
namespace {

// Orders of magnitude for today's GPUs, chosen on simulated packs. They steer the layout, and enter
// no prediction.
constexpr double kGpuLaunchFlops = 2e9;
constexpr double kLoanLaunches = 1000;  // a loan comes in crumbs, from the many ranks with room
constexpr double kLastWaveRows = 8000;  // of one head
constexpr double kMostLastWaveShare = 0.12;
constexpr double kUnhiddenShare = 0.2;  // of the shorter of kernels and transfers
constexpr double kExposedShare = 0.7;   // of a first or last segment; short documents hide the rest
constexpr double kSumFlops = 1000;      // for each number that is added onto an fp32 total
constexpr double kMergesPerSum = 3;
constexpr double kLastWavesPerSegment = 0.1;
constexpr double kLaunchesPerSegmentAndPeer = 4;

/// Large nodes are also shared out in halves.
int group_unit(int node) { return node >= 8 && node % 2 == 0 ? node / 2 : node; }

/// Any part of a node, then steps of about a tenth, then the job.
std::vector<int> group_sizes(const Workload& workload) {
  const int node = workload.ranks_per_node;
  std::vector<int> sizes;
  for (int size = 1; size < workload.ranks;) {
    sizes.push_back(size);
    const int unit = size < node ? 1 : group_unit(node);
    size += unit * static_cast<int>(std::bit_floor(std::max<unsigned>(1, size / unit / 8)));
    if (sizes.back() < node) size = std::min(size, node);
  }
  sizes.push_back(workload.ranks);
  return sizes;
}

/// A pass's shares of a load. The passes send alike.
Load share_of(Pass pass, bool training) {
  constexpr double kForwardShare = 2.0 / 7;
  if (!training) return pass == Pass::kForward ? Load{1, 1} : Load{};
  return {pass == Pass::kForward ? kForwardShare : 1 - kForwardShare, 0.5};
}

}  // namespace

PassTimes pass_times(const Load& load, bool training) {
  const auto time_flops = [&](Pass pass) {
    const Load share = share_of(pass, training);
    const double compute = share.compute_flops * load.compute_flops;
    const double transfer = share.transfer_flops * load.transfer_flops;
    return std::max(compute, transfer) + kUnhiddenShare * std::min(compute, transfer);
  };
  return {time_flops(Pass::kForward), time_flops(Pass::kBackward)};
}

Pace::Pace(const PassTimes& proportions, bool training) {
  const auto add = [&](Pass pass, double own_flops) {
    const double scale = proportions.total_flops() / own_flops;
    const double compute = scale * share_of(pass, training).compute_flops;
    const double transfer = scale * share_of(pass, training).transfer_flops;
    weights_.push_back({compute, kUnhiddenShare * transfer});
    weights_.push_back({kUnhiddenShare * compute, transfer});
  };
  add(Pass::kForward, proportions.forward_flops);
  if (training) add(Pass::kBackward, proportions.backward_flops);
}

double Pace::time_flops(const Load& load) const {
  double time = 0;
  for (const Load& weight : weights_) {
    time = std::max(time, weight.compute_flops * load.compute_flops +
                              weight.transfer_flops * load.transfer_flops);
  }
  return time;
}

double Pace::spare_flops(const Load& load, double deadline_flops) const {
  double most = deadline_flops;
  for (const Load& weight : weights_) {
    most = std::min(most, (deadline_flops - weight.transfer_flops * load.transfer_flops) /
                              weight.compute_flops);
  }
  return most - load.compute_flops;
}

GroupCosts::GroupCosts(const Workload& workload, const PackSettings& settings)
    : workload_(workload),
      most_segments_(settings.most_segments),
      far_flops_per_byte_(settings.link_flops_per_byte),
      near_flops_per_byte_(settings.node_link_flops_per_byte),
      bytes_per_token_and_head_((workload.training ? 2.0 : 1.0) * element_bytes(DataType::kBf16) *
                                (workload.head_dim + workload.v_head_dim)),
      even_share_flops_(document_flops({0, workload.seq}) / workload.ranks),
      // Work too small for a GPU is not meant for one.
      launch_flops_(std::min(kGpuLaunchFlops, even_share_flops_ / 1000)),
      first_loan_flops_(kLoanLaunches * launch_flops_),
      loan_flops_per_token_(bytes_per_token_and_head_ * (workload.heads + workload.kv_heads) *
                            far_flops_per_byte_),
      head_loads_(std::min(workload.heads, workload.ranks) + 1) {
  for (int members = 1; members < std::ssize(head_loads_); ++members) {
    head_loads_[members] = head_load(workload, members);
  }
  for (const int size : group_sizes(workload)) {
    for (const int members : divisors_of(size)) {
      if (members > workload.heads) break;
      for (const GridShape grid : grids_of(size / members)) {
        shapes_.push_back({members, grid});
        if (members > 1 && grid.size() > 1 && grid.size() == workload.ranks_per_node) {
          shapes_.push_back({members, grid, true});
        }
      }
    }
  }
}

double GroupCosts::document_flops(Interval document) const {
  const TokenSet tokens = TokenSet::range(document);
  const double pairs =
      static_cast<double>(count_visible_pairs(workload_.mask, tokens, tokens)) * workload_.heads;
  return attention_flops(workload_, Pass::kForward, pairs) +
         (workload_.training ? attention_flops(workload_, Pass::kBackward, pairs) : 0);
}

int GroupCosts::alignment(int size) const {
  const int node = workload_.ranks_per_node;
  if (size <= node) return 1;
  return size % node == 0 ? node : group_unit(node);
}

bool GroupCosts::stays_contiguous(Interval document) const {
  const std::int64_t window = workload_.mask.window();
  return window > 0 && 8 * window <= document.end - document.begin;
}

GroupOption GroupCosts::option_of(Interval document, double flops, GroupShape shape) const {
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
  if (grid.rows > 1 && stays_contiguous(document)) {
    const double halo =
        static_cast<double>(workload_.mask.window()) * (workload_.mask.is_causal() ? 1 : 2);
    share_seen = std::min(1.0, halo / (cell_tokens * grid.columns * (grid.rows - 1)));
  }
  const double cell_bytes = cell_tokens * bytes_per_token_and_head_;
  constexpr int kQuerySideTensors = 7;
  constexpr int kKeySideTensors = 4;
  // A kernel of its own ends with a last wave of tiles that leaves processors idle.
  const double compute = flops * heads.heads / workload_.heads / grid.size();
  const double rows = cell_tokens * grid.columns * heads.heads;
  const double last_wave = std::min(kMostLastWaveShare, kLastWaveRows / rows);
  const auto side_flops = [&](int side_heads, int stride, int size, double share, int tensors) {
    const double bytes = cell_bytes * side_heads;
    return line_flops(shape.member_stride(), shape.members, bytes / shape.members, tensors) +
           line_flops(stride * shape.cell_stride(), size, bytes * share, tensors);
  };
  const double queries = side_flops(heads.heads, 1, grid.columns, 1, kQuerySideTensors);
  const double keys =
      side_flops(heads.kv_heads, grid.columns, grid.rows, share_seen, kKeySideTensors);
  GroupOption option{shape, {compute * (1 + last_wave), queries + keys}, keys > queries};

  // More segments leave less of the transfers exposed, but each has a kernel, and a sum to add to.
  const double summed = option.keys_cost_more
                            ? kMergesPerSum * rows * workload_.v_head_dim
                            : cell_tokens * grid.rows * heads.kv_heads * 2 * workload_.head_dim;
  const double segment_flops =
      kSumFlops * summed + kLastWavesPerSegment * compute * last_wave +
      kLaunchesPerSegmentAndPeer * (shape.members + grid.size()) * launch_flops_;
  const double exposed = kExposedShare * std::min(compute, std::max(queries, keys));
  if (!stays_contiguous(document)) {
    option.segments = static_cast<int>(
        std::lround(std::clamp(std::sqrt(exposed / segment_flops), 1.0, 1.0 * most_segments_)));
  }
  option.load.compute_flops += (option.segments - 1) * segment_flops + exposed / option.segments;
  return option;
}

std::vector<GroupOption> GroupCosts::options(Interval document) const {
  const double flops = document_flops(document);
  std::vector<GroupOption> best;
  const auto time_flops = [&](const Load& load) {
    return pass_times(load, workload_.training).total_flops();
  };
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
    const GroupOption option = option_of(document, flops, shape);
    if (new_size || (shape.members == shape.size() && shape.size() <= workload_.ranks_per_node)) {
      best.push_back(option);
    } else if (time_flops(option.load) < time_flops(best.back().load)) {
      best.back() = option;
    }
  }
  return best;
}

}  // namespace attn2d::packed
