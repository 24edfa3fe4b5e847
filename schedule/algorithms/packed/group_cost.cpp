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
constexpr double kLoanLaunches = 1000;  // borrowed tokens come from many ranks, in small messages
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

double visible_flops(const Workload& workload, const Mask& mask, Interval positions) {
  const TokenSet tokens = TokenSet::range(positions);
  const double pairs =
      static_cast<double>(count_visible_pairs(mask, tokens, tokens)) * workload.heads;
  return attention_flops(workload, Pass::kForward, pairs) +
         (workload.training ? attention_flops(workload, Pass::kBackward, pairs) : 0);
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
  for (const int first : {0, 2}) {  // without a backward pass, the forward pass counts twice
    const bool backward = training && first > 0;
    const Load share = share_of(backward ? Pass::kBackward : Pass::kForward, training);
    const double scale = proportions.total_flops() /
                         (backward ? proportions.backward_flops : proportions.forward_flops);
    const double compute = scale * share.compute_flops;
    const double transfer = scale * share.transfer_flops;
    weights_[first] = {compute, kUnhiddenShare * transfer};
    weights_[first + 1] = {kUnhiddenShare * compute, transfer};
  }
}

GroupCosts::GroupCosts(const Workload& workload, const PackSettings& settings)
    : workload_(workload),
      mask_(workload.mask.with_documents({})),
      most_segments_(settings.most_segments),
      call_flops_(settings.call_flops),
      bytes_per_token_and_head_((workload.training ? 2.0 : 1.0) * element_bytes(DataType::kBf16) *
                                (workload.head_dim + workload.v_head_dim)),
      even_share_flops_(visible_flops(workload, workload.mask, {0, workload.seq}) / workload.ranks),
      // Work too small for a GPU is not meant for one.
      launch_flops_(std::min(kGpuLaunchFlops, even_share_flops_ / 1000)),
      first_loan_flops_(kLoanLaunches * launch_flops_),
      loan_flops_per_token_(bytes_per_token_and_head_ *
                            (workload.heads + key_head_share(workload) * workload.key_heads()) *
                            settings.link_flops_per_byte) {
  const int node = workload.ranks_per_node;
  const auto add = [&](GroupShape shape, HeadLoad heads) {
    const auto hop = [&](int stride, int size) {
      if (size == 1) return Hop{};
      const int near = shape.size() <= node ? size : std::gcd(size, node / std::gcd(node, stride));
      return Hop{(near - 1) * settings.node_link_flops_per_byte +
                     (size - near) * settings.link_flops_per_byte,
                 2 * size * launch_flops_};
    };
    shapes_.push_back({shape, heads, hop(shape.member_stride(), shape.members),
                       hop(shape.cell_stride(), shape.grid.columns),
                       hop(shape.cell_stride() * shape.grid.columns, shape.grid.rows)});
  };
  for (const int size : group_sizes(workload)) {
    for (const int members : divisors_of(size)) {
      if (members > workload.heads) break;
      const HeadLoad heads = head_load(workload, members);
      for (const GridShape grid : grids_of(size / members)) {
        add({members, grid}, heads);
        if (members > 1 && grid.size() > 1 && grid.size() == node)
          add({members, grid, true}, heads);
      }
    }
  }
}

double GroupCosts::document_flops(Interval document) const {
  return visible_flops(workload_, mask_, document);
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

GroupOption GroupCosts::option_of(Interval document, double flops,
                                  const PricedShape& priced) const {
  const GroupShape shape = priced.shape;
  const HeadLoad heads = priced.heads;
  const GridShape grid = shape.grid;
  const double cell_tokens = static_cast<double>(document.end - document.begin) / grid.size();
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
  const auto side_flops = [&](double side_heads, const Hop& line, double share, int tensors) {
    const double bytes = cell_bytes * side_heads;
    return bytes / shape.members * priced.among_heads.flops_per_byte +
           bytes * share * line.flops_per_byte +
           tensors * (priced.among_heads.launch_flops + line.launch_flops);
  };
  const double queries = side_flops(heads.heads, priced.along_row, 1, kQuerySideTensors);
  const double key_heads = key_head_share(workload_) * heads.kv_heads;
  const double keys = side_flops(key_heads, priced.along_column, share_seen, kKeySideTensors);
  GroupOption option{shape, {compute * (1 + last_wave), queries + keys}, keys > queries};

  // More segments leave less of the transfers exposed, but each has a kernel, and a sum to add to.
  const double summed = option.keys_cost_more
                            ? kMergesPerSum * rows * workload_.v_head_dim
                            : cell_tokens * grid.rows * key_heads * 2 * workload_.head_dim;
  const double segment_flops =
      kSumFlops * summed + kLastWavesPerSegment * compute * last_wave +
      kLaunchesPerSegmentAndPeer * (shape.members + grid.size()) * launch_flops_;
  const double exposed = kExposedShare * std::min(compute, std::max(queries, keys));
  if (exposed > 2 * segment_flops && !stays_contiguous(document)) {
    option.segments = static_cast<int>(
        std::lround(std::clamp(std::sqrt(exposed / segment_flops), 1.0, 1.0 * most_segments_)));
  }
  option.load.compute_flops += (option.segments - 1) * segment_flops + exposed / option.segments;

  // Transfers end no sooner than the host has issued them. Each hop moves Q, O, dO and dQ, or K and
  // V together and their gradients, once for each segment.
  const int query_calls = 4 * ((shape.members > 1 ? 1 : 0) + (grid.columns > 1 ? 1 : 0));
  const int key_calls = 2 * ((shape.members > 1 ? 1 : 0) + (grid.rows > 1 ? 1 : 0));
  const int calls = option.keys_cost_more ? query_calls + option.segments * key_calls
                                          : option.segments * query_calls + key_calls;
  option.load.transfer_flops =
      std::max(option.load.transfer_flops, calls * call_flops_ / (workload_.training ? 1 : 2));
  return option;
}

std::vector<GroupOption> GroupCosts::options(Interval document, double flops) const {
  std::vector<GroupOption> best;
  double least_flops = 0;  // the time of the last of them
  for (const PricedShape& priced : shapes_) {
    const GroupShape shape = priced.shape;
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
    const GroupOption option = option_of(document, flops, priced);
    const double time_flops = pass_times(option.load, workload_.training).total_flops();
    if (new_size || (shape.members == shape.size() && shape.size() <= workload_.ranks_per_node)) {
      best.push_back(option);
    } else if (time_flops < least_flops) {
      best.back() = option;
    } else {
      continue;
    }
    least_flops = time_flops;
  }
  return best;
}

}  // namespace attn2d::packed
