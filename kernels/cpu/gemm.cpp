// A plain blocked matrix product: each task owns a block of c.
#include <vector>

#include "attn2d/kernels/cpu/blocking.hpp"
#include "attn2d/kernels/cpu/kernels.hpp"
#include "attn2d/kernels/cpu/rows.hpp"

namespace attn2d::cpu {
namespace {

constexpr int kGemmRows = 288;
constexpr int kGemmColumns = 256;
constexpr int kGemmDepth = 192;

struct GemmWorkspace {
  Matrix a, b, c;
};

std::vector<GemmWorkspace> gemm_workspaces(int threads, Scratch& scratch) {
  std::vector<GemmWorkspace> workspaces(threads);
  for (GemmWorkspace& workspace : workspaces) {
    workspace = {scratch.take_matrix(kGemmRows, kGemmDepth),
                 scratch.take_matrix(kGemmDepth, kGemmColumns),
                 scratch.take_matrix(kGemmRows, kGemmColumns)};
  }
  return workspaces;
}

/// A block of a dense matrix that is `width` elements wide.
StridedRows block_of(const void* matrix, DataType type, std::int64_t width, RowRange rows,
                     RowRange columns) {
  auto* const data = static_cast<std::byte*>(const_cast<void*>(matrix));
  return {.data = data + (rows.begin * width + columns.begin) * element_bytes(type),
          .type = type,
          .stride_bytes = width * element_bytes(type),
          .count = size_of(rows),
          .width = size_of(columns)};
}

void multiply_block(const GemmArguments& gemm, const GemmWorkspace& workspace, RowRange rows,
                    RowRange columns) {
  std::fill(workspace.c.data, workspace.c.row(size_of(rows)), 0.0F);
  for (std::int64_t step = 0; step < divide_up(gemm.k, kGemmDepth); ++step) {
    const RowRange depth = part_of({0, gemm.k}, kGemmDepth, step);
    load_rows(block_of(gemm.a, gemm.type, gemm.k, rows, depth), workspace.a);
    load_rows(block_of(gemm.b, gemm.type, gemm.n, depth, columns), workspace.b);
    Lookahead lookahead;
    primitives().multiply({.a = workspace.a,
                           .b = workspace.b,
                           .c = workspace.c,
                           .rows = size_of(rows),
                           .columns = padded_columns(size_of(columns)),
                           .depth = size_of(depth),
                           .accumulate = true},
                          lookahead);
  }
  store_rows(workspace.c, block_of(gemm.c, gemm.type, gemm.n, rows, columns));
}

}  // namespace

std::size_t gemm_scratch_bytes(int threads) {
  Scratch counter;
  gemm_workspaces(threads, counter);
  return counter.needed_bytes();
}

void gemm(const GemmArguments& arguments, std::span<std::byte> scratch, ThreadPool* pool) {
  Scratch memory(scratch, gemm_scratch_bytes(thread_count(pool)));
  const std::vector<GemmWorkspace> workspaces = gemm_workspaces(thread_count(pool), memory);
  const std::int64_t across = divide_up(arguments.n, kGemmColumns);
  run_tasks(pool, divide_up(arguments.m, kGemmRows) * across, [&](std::int64_t task, int thread) {
    multiply_block(arguments, workspaces[thread],
                   part_of({0, arguments.m}, kGemmRows, task / across),
                   part_of({0, arguments.n}, kGemmColumns, task % across));
  });
}

}  // namespace attn2d::cpu
