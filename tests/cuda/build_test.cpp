#include <cublas_v2.h>
#include <fmt/core.h>
#include <gmock/gmock.h>
#include <nccl.h>

#include <algorithm>
#include <cstdio>
#include <fstream>
#include <map>
#include <string>
#include <vector>

#include "attn2d/kernels/cuda/tiling.hpp"

// What nvcc built, and the real libraries, as far as they can be examined without a GPU.
namespace attn2d::cuda {
namespace {

struct KernelReport {
  std::string symbol;
  int architecture = 0;
  int registers = -1;
  int stack_bytes = -1;
  int spill_bytes = -1;
};

std::vector<KernelReport> read_ptxas_log(const std::string& source) {
  std::ifstream log(fmt::format("{}/{}.log", ATTN2D_PTXAS_LOGS, source));
  std::vector<KernelReport> reports;
  for (std::string line; std::getline(log, line);) {
    if (line.find("Compiling entry function") != std::string::npos) {
      reports.push_back({line, std::stoi(line.substr(line.rfind("sm_") + 3))});
    } else if (!reports.empty()) {
      KernelReport& report = reports.back();
      std::sscanf(line.c_str(), " %d bytes stack frame, %d bytes spill stores", &report.stack_bytes,
                  &report.spill_bytes);
      std::sscanf(line.c_str(), "ptxas info : Used %d registers", &report.registers);
    }
  }
  return reports;
}

struct AttentionKernel {
  const char* name;
  const char* source;
  Tiling (*tiling)(HeadSizes);
};

/// The worse of the two types.
KernelReport report_on(const AttentionKernel& kernel, HeadSizes sizes, int architecture) {
  KernelReport worst;
  int types = 0;
  for (const KernelReport& report : read_ptxas_log(kernel.source)) {
    const std::string mangled_sizes = fmt::format("ELi{}ELi{}E", sizes.key, sizes.value);
    if (report.architecture != architecture ||
        report.symbol.find(kernel.name) == std::string::npos ||
        report.symbol.find(mangled_sizes) == std::string::npos) {
      continue;
    }
    ++types;
    worst.registers = std::max(worst.registers, report.registers);
    worst.stack_bytes = std::max(worst.stack_bytes, report.stack_bytes);
    worst.spill_bytes = std::max(worst.spill_bytes, report.spill_bytes);
  }
  EXPECT_EQ(types, 2);
  return worst;
}

/// The most that a block may ask for.
int shared_bytes_of(int architecture) {
  const std::map<int, int> kibibytes{{80, 163}, {90, 227}, {100, 227}};
  return 1024 * (kibibytes.contains(architecture) ? kibibytes.at(architecture) : 99);
}

// Also prints the table of docs/cuda.md.
TEST(CudaBuild, KernelsFitTheirRegistersAndSharedMemory) {
  for (const AttentionKernel& kernel :
       {AttentionKernel{"forward_kernel", "forward", forward_tiling},
        AttentionKernel{"query_gradient_kernel", "backward", query_gradient_tiling},
        AttentionKernel{"key_gradient_kernel", "backward", key_gradient_tiling}}) {
    for (const HeadSizes sizes : kCompiledHeadSizes) {
      const Tiling tiling = kernel.tiling(sizes);
      std::string row =
          fmt::format("| `{}` | {}/{} | {} x {} | {:g} |", kernel.name, sizes.key, sizes.value,
                      tiling.resident_rows(), tiling.streamed_rows, tiling.shared_bytes / 1024.0);
      for (const int architecture : {ATTN2D_ARCHITECTURES}) {
        SCOPED_TRACE(fmt::format("{} on sm_{}", row, architecture));
        const KernelReport report = report_on(kernel, sizes, architecture);
        EXPECT_LE(tiling.shared_bytes, shared_bytes_of(architecture));
        EXPECT_GT(report.registers, 0);
        if (sizes.key <= 128) {
          EXPECT_EQ(report.spill_bytes, 0);
          EXPECT_EQ(report.stack_bytes, 0);
        }
        row += fmt::format(" {}", report.registers);
        row += report.spill_bytes > 0 ? fmt::format(", spills {} B |", report.spill_bytes) : " |";
      }
      fmt::print("{}\n", row);
    }
  }
}

TEST(CudaBuild, ElementwiseKernelsKeepToRegisters) {
  const std::vector<KernelReport> reports = read_ptxas_log("elementwise");
  EXPECT_FALSE(reports.empty());
  for (const KernelReport& report : reports) EXPECT_EQ(report.stack_bytes, 0) << report.symbol;
}

// A decoy of NCCL comes first on this program's library path.
TEST(CudaBuild, OpensTheBuildsOwnLibrariesOnFirstUse) {
  int version = 0;
  EXPECT_EQ(ncclGetVersion(&version), ncclSuccess);
  EXPECT_EQ(version / 10000, NCCL_MAJOR);
  EXPECT_THAT(cublasGetStatusString(CUBLAS_STATUS_SUCCESS),
              testing::ContainsRegex("success|SUCCESS"));
}

}  // namespace
}  // namespace attn2d::cuda
