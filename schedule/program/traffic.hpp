#pragma once

#include <cstdint>

#include "attn2d/schedule/program/operation.hpp"

// Collectives count as their ring form, in which member m sends only to member m + 1:
//   all-gather      at step s of size - 1 it passes on the piece of member m - s
//   reduce-scatter  at step s it passes on the running sum for member m - s - 1
//   all-reduce      each buffer's elements are cut by even_part, then both of the above
// An all-to-all is direct sends.
namespace attn2d {

/// The bytes, over all its tensors, of piece(from, to). For an all-reduce, of member `to`'s part.
std::int64_t piece_bytes(const Collective& collective, int from, int to, const Workload& workload);

/// The bytes of all members' pieces together, as nccl-tests gives a size. For an all-to-all, what
/// `rank` gives, its own piece included. Only an all-to-all costs time in the group's size, as the
/// pieces of the others must fill the gathered buffers.
std::int64_t collective_bytes(const Collective& collective, int rank, const Workload& workload);

/// The bytes that `rank` hands to its transport for this operation.
std::int64_t sent_bytes(const Operation& operation, int rank, const Workload& workload);

}  // namespace attn2d
