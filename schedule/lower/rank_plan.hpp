#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <span>
#include <variant>
#include <vector>

#include "attn2d/schedule/lower/calls.hpp"
#include "attn2d/schedule/lower/operand.hpp"
#include "attn2d/schedule/lower/token_pairs.hpp"
#include "attn2d/schedule/program.hpp"
#include "attn2d/schedule/program/ordering.hpp"

// A rank plan is one rank's program as a flat list of kernel launches and messages. The simulator
// prices it, and both executors replay it. Sizes, offsets and strides count elements.
namespace attn2d::lowered {

/// A call, and where its tables start in the plan's, as all heads and both passes share them.
struct CutCall {
  Call call;
  std::int64_t query_offsets = kNone, key_offsets = kNone, key_rows = kNone;
};
using KnownCuts = TokenPairs<std::vector<CutCall>>;

/// What a plan is made for.
struct Target {
  /// Without stock kernels, a block is one call that takes any mask and writes where it is told,
  /// and each operation is a pass over memory of its own, as in published implementations. Stock
  /// kernels make their own results, which wait so that several are combined in one pass.
  std::optional<StockKernels> stock;
  bool has_collectives = true;  ///< else they become their ring form, as ragged ones always do
  bool has_all_to_all = false;  ///< which spares a slow host a call for each message
  /// Leaves out operands, tables and the ring form, on which no price depends.
  bool only_priced = false;
  /// Leaves the row tables of operands as runs, for a device to spell out. They have an entry for
  /// each token, which is too slow for a host that makes a plan for each pack.
  bool keeps_row_runs = false;
  /// For plans that are only priced, under one mask: they then cut each block once between them.
  KnownCuts* known_cuts = nullptr;
  bool returns_lse = true;
  std::optional<int> batch;  ///< in place of the workload's
  // These two need stock kernels.
  bool sinks = false;             ///< each head has one more score, of a key whose value is 0
  std::vector<Interval> padding;  ///< ascending positions whose keys no query sees
};

/// Memory of one element type. It lives over the moments [born, dies): moment 2i is when step i has
/// waited, and 2i + 1 is just after it. Those are steps of the compute stream, which by then
/// follows every earlier use, and precedes every later one. So any allocator may reuse its memory.
struct Allocation {
  DataType type = DataType::kFp32;
  std::int64_t elements = 0;
  bool from_kernel = false;  ///< a stock call's result: PyTorch's kernels allocate these themselves
  int born = kNone;
  int dies = kNone;

  /// Rounded up to kAlignmentBytes.
  std::int64_t bytes() const;
};
inline constexpr std::int64_t kAlignmentBytes = 256;

/// A [row][batch][head][dim] array, whose dim is contiguous.
struct View {
  int allocation = kNone;
  std::int64_t offset = 0;
  std::array<std::int64_t, 4> shape{};
  std::array<std::int64_t, 4> strides{};
};

/// Starts or ends a pass. The other streams follow the first, and the second follows them.
struct Barrier {};

/// One call of an attention kernel. A view that it does not take has no allocation.
///
/// Results are dense. A stock call's log-sum-exp lies as [batch][head][row], its query heads are
/// whole groups or share one kv head, and its backward pass takes O. Any other call is masked, has
/// only dense views, and takes delta.
struct AttentionCall {
  Pass pass = Pass::kForward;
  Call call;
  int first_head = 0;  ///< of the queries, among the layer's
  View q, k, v, o, lse, d_o, delta, dq, dk, dv;
  // Where these start in the plan's tables.
  std::int64_t query_offsets = kNone;  ///< stock: where each segment starts, and the end
  std::int64_t key_offsets = kNone;
  std::int64_t key_rows = kNone;    ///< masked: a RowRange for each query
  std::int64_t query_rows = kNone;  ///< backward, and not stock: one for each key
};

/// Makes the keys and values of some heads from a latent. Backward, `k` and `v` are their
/// gradients: it overwrites d_latent, and adds to the gradient of the matrix, which the executor
/// holds. Views are dense.
struct Expansion {
  Pass pass = Pass::kForward;
  int first_head = 0;
  View latent, k, v, d_latent;
};

/// Selects among all keys and attends, on dense views. Those of tensors that the pass or the
/// workload lacks have no allocation. The executor holds the index queries and the selection.
struct SparseCall {
  Pass pass = Pass::kForward;
  View q, k, v, index, o, lse, d_o, delta, dq, dk, dv;
  std::int64_t key_rows = kNone;  ///< in the plan's tables: a RowRange for each query
};

/// For each of some targets: the sum of its sources, or their merge by log-sum-exp, in fp32. So it
/// also copies, converts, packs and clears. No two targets overlap.
struct Combine {
  bool merges = false;
  float nothing = 0;  ///< what a sum of no source is: -inf for log-sum-exp
  int batch = 1;
  int dim = 1;
  std::int64_t first_target = 0;  ///< among the plan's operands
  std::int64_t targets = 0;
  std::int64_t most_vectors = 0;  ///< rows x batch x heads, of the largest target
};

/// delta = rowsum(d_o * o), on dense views. Where O is `made`, it becomes a multiple of d_o for
/// which that holds, since that is all that a backward kernel takes from O.
struct Delta {
  View o, d_o, delta;
  bool makes_o = false;
};

/// Subtracts the sum over rows and batch of exp(sink - lse) * delta from the sinks' gradient.
struct SinkGradient {
  View lse, delta;
  int first_head = 0;
};

struct Region {
  int allocation = kNone;
  std::int64_t offset = 0;
  std::int64_t elements = 0;  ///< positive, but in an all-to-all
};
struct Message {
  int peer = 0;  ///< a member of the group
  Region region;
};

/// Sends and receives that progress together, and match in order for each peer and stream.
struct Messages {
  RankGroup group;  ///< the communicator
  std::vector<Message> sends, receives;
  /// A step of a collective, so each peer's step holds the counterparts of all its messages.
  bool in_step = false;
};

/// The transport's own collective. Pieces lie back to back, and are equal but in an all-to-all.
/// An all-gather's input lies within its output, and an all-reduce's is its output.
struct NativeCollective {
  RankGroup group;
  CollectiveKind kind = CollectiveKind::kAllGather;
  std::vector<Region> inputs, outputs;
  /// Of an all-to-all, for each tensor: the elements of each member's piece, which may be none.
  std::vector<std::vector<std::int64_t>> input_splits, output_splits;
};

using Work = std::variant<Barrier, AttentionCall, Expansion, SparseCall, Combine, Delta,
                          SinkGradient, Messages, NativeCollective>;

struct Use {
  int allocation = kNone;
  Access access = Access::kRead;
};

struct Step {
  Stream stream = Stream::kCompute;
  Waits waits{};
  bool awaited = false;  ///< by a step of another stream
  /// Of its pass's operations in program order, the first and the last whose work this step does.
  /// Steps that only end a pass count as its last operation.
  int first_operation = 0;
  int operation = 0;
  std::int64_t sent_bytes = 0;   ///< a collective counts as its ring form
  std::int64_t moved_bytes = 0;  ///< read and written by a kernel other than attention's
  int launches = 1;  ///< more only where a plan is only priced: one step then stands for several
  std::vector<Use> uses;  ///< each allocation once
  Work work;
};

/// An input or a result, dense from the start of its allocation.
struct End {
  Buffer buffer;
  int allocation = kNone;
};

/// So many entries of a table, which count up from `first`. Negative ones stand for kNone.
struct RowRun {
  std::int32_t first = 0;
  std::int32_t rows = 0;
};

/// Inputs live from the start of their pass to its end at least, and results to its end. What the
/// backward pass needs of the forward pass lives to the very end, as under autograd.
struct RankPlan {
  std::vector<Allocation> allocations;
  std::vector<Step> steps;  ///< in an order of launching that is safe for NCCL
  int forward_steps = 0;    ///< the rest is the backward pass
  std::vector<Operand> operands;
  std::vector<std::int32_t> tables;
  std::vector<RowRun> row_runs;  ///< with keeps_row_runs, what operands index in place of `tables`
  std::vector<End> inputs, outputs;
  int sinks = kNone;  ///< allocations, in fp32, with a number for each head
  int sink_gradient = kNone;
  /// See Program::reserved_bytes. Stock kernels stand for no published implementation, and have
  /// none.
  std::int64_t reserved_bytes = 0;

  std::int64_t peak_bytes() const;
  /// Whether the forward pass leaves it for the backward pass.
  bool is_saved(const Allocation& allocation) const {
    return allocation.born < 2 * forward_steps && 2 * forward_steps < allocation.dies;
  }
};

/// The stock calls of a block, without tables.
std::vector<CutCall> cut_block(const Workload& workload, const Target& target,
                               const TokenSet& queries, const TokenSet& keys);

RankPlan lower(const Program& program, const Workload& workload, const Target& target);

/// Some operations of one pass, for a reader that skips iterations. A buffer that none of them has
/// written counts as lying in memory.
RankPlan lower(const Program& program, Pass pass, std::span<const Operation> operations,
               const Workload& workload, const Target& target);

}  // namespace attn2d::lowered
