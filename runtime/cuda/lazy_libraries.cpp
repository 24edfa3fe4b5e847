// NCCL, cuBLAS and cuDNN are opened when first called, so that the program also starts on a machine
// that lacks them, and a run on the CPU does not map most of a gigabyte. Their own headers declare
// each function below, so a wrong signature does not compile.
#include <cublas_v2.h>
#include <dlfcn.h>
#include <fmt/core.h>
#include <nccl.h>
#ifdef ATTN2D_CUDNN_FOLDER
#include <cudnn.h>
#endif

#include <string>

#include "attn2d/support/errors.hpp"

namespace {

/// Looks where the build found the library, which may be newer than the system's, and then where
/// the system would.
void* symbol_of(const char* library, int major, const char* build_folder, const char* name) {
  const std::string file = fmt::format("lib{}.so.{}", library, major);
  void* handle = dlopen(fmt::format("{}/{}", build_folder, file).c_str(), RTLD_NOW);
  if (handle == nullptr) handle = dlopen(file.c_str(), RTLD_NOW);
  if (handle == nullptr) {
    throw attn2d::RunError(fmt::format("{}; add its folder to LD_LIBRARY_PATH", dlerror()));
  }
  if (void* const symbol = dlsym(handle, name)) return symbol;
  throw attn2d::RunError(dlerror());
}

}  // namespace

// NOLINTBEGIN(bugprone-macro-parentheses): the arguments are parameter lists.
#define ATTN2D_FORWARD(library, major, folder, Result, name, parameters, arguments) \
  Result name parameters {                                                          \
    static void* const real = symbol_of(library, major, folder, #name);             \
    return reinterpret_cast<Result(*) parameters>(real) arguments;                  \
  }
#define ATTN2D_NCCL(...) ATTN2D_FORWARD("nccl", NCCL_MAJOR, ATTN2D_NCCL_FOLDER, __VA_ARGS__)
#define ATTN2D_CUBLAS(...) \
  ATTN2D_FORWARD("cublas", CUBLAS_VER_MAJOR, ATTN2D_CUBLAS_FOLDER, __VA_ARGS__)
#define ATTN2D_CUDNN(...) ATTN2D_FORWARD("cudnn", CUDNN_MAJOR, ATTN2D_CUDNN_FOLDER, __VA_ARGS__)
// NOLINTEND(bugprone-macro-parentheses)

// clang-format off
extern "C" {

ATTN2D_NCCL(ncclResult_t, ncclGetVersion, (int* version), (version))
ATTN2D_NCCL(const char*, ncclGetErrorString, (ncclResult_t result), (result))
ATTN2D_NCCL(const char*, ncclGetLastError, (ncclComm_t comm), (comm))
ATTN2D_NCCL(ncclResult_t, ncclGetUniqueId, (ncclUniqueId* id), (id))
ATTN2D_NCCL(ncclResult_t, ncclCommInitRankConfig,
            (ncclComm_t* comm, int size, ncclUniqueId id, int rank, ncclConfig_t* config),
            (comm, size, id, rank, config))
ATTN2D_NCCL(ncclResult_t, ncclCommGetAsyncError, (ncclComm_t comm, ncclResult_t* state),
            (comm, state))
ATTN2D_NCCL(ncclResult_t, ncclCommFinalize, (ncclComm_t comm), (comm))
ATTN2D_NCCL(ncclResult_t, ncclCommDestroy, (ncclComm_t comm), (comm))
ATTN2D_NCCL(ncclResult_t, ncclCommAbort, (ncclComm_t comm), (comm))
ATTN2D_NCCL(ncclResult_t, ncclGroupStart, (), ())
ATTN2D_NCCL(ncclResult_t, ncclGroupEnd, (), ())
ATTN2D_NCCL(ncclResult_t, ncclSend,
            (const void* from, size_t count, ncclDataType_t type, int peer, ncclComm_t comm,
             cudaStream_t stream),
            (from, count, type, peer, comm, stream))
ATTN2D_NCCL(ncclResult_t, ncclRecv,
            (void* to, size_t count, ncclDataType_t type, int peer, ncclComm_t comm,
             cudaStream_t stream),
            (to, count, type, peer, comm, stream))
ATTN2D_NCCL(ncclResult_t, ncclAllGather,
            (const void* from, void* to, size_t count, ncclDataType_t type, ncclComm_t comm,
             cudaStream_t stream),
            (from, to, count, type, comm, stream))
ATTN2D_NCCL(ncclResult_t, ncclReduceScatter,
            (const void* from, void* to, size_t count, ncclDataType_t type, ncclRedOp_t op,
             ncclComm_t comm, cudaStream_t stream),
            (from, to, count, type, op, comm, stream))
ATTN2D_NCCL(ncclResult_t, ncclAllReduce,
            (const void* from, void* to, size_t count, ncclDataType_t type, ncclRedOp_t op,
             ncclComm_t comm, cudaStream_t stream),
            (from, to, count, type, op, comm, stream))

ATTN2D_CUBLAS(const char*, cublasGetStatusString, (cublasStatus_t status), (status))
ATTN2D_CUBLAS(cublasStatus_t, cublasCreate_v2, (cublasHandle_t* handle), (handle))
ATTN2D_CUBLAS(cublasStatus_t, cublasDestroy_v2, (cublasHandle_t handle), (handle))
ATTN2D_CUBLAS(cublasStatus_t, cublasSetStream_v2, (cublasHandle_t handle, cudaStream_t stream),
              (handle, stream))
ATTN2D_CUBLAS(cublasStatus_t, cublasGemmEx,
              (cublasHandle_t handle, cublasOperation_t a_op, cublasOperation_t b_op, int m, int n,
               int k, const void* alpha, const void* a, cudaDataType a_type, int a_stride,
               const void* b, cudaDataType b_type, int b_stride, const void* beta, void* c,
               cudaDataType c_type, int c_stride, cublasComputeType_t compute,
               cublasGemmAlgo_t algorithm),
              (handle, a_op, b_op, m, n, k, alpha, a, a_type, a_stride, b, b_type, b_stride, beta,
               c, c_type, c_stride, compute, algorithm))

#ifdef ATTN2D_CUDNN_FOLDER
ATTN2D_CUDNN(size_t, cudnnGetVersion, (), ())
ATTN2D_CUDNN(const char*, cudnnGetErrorString, (cudnnStatus_t status), (status))
ATTN2D_CUDNN(void, cudnnGetLastErrorString, (char* message, size_t size), (message, size))
ATTN2D_CUDNN(cudnnStatus_t, cudnnCreate, (cudnnHandle_t* handle), (handle))
ATTN2D_CUDNN(cudnnStatus_t, cudnnDestroy, (cudnnHandle_t handle), (handle))
ATTN2D_CUDNN(cudnnStatus_t, cudnnSetStream, (cudnnHandle_t handle, cudaStream_t stream),
             (handle, stream))
ATTN2D_CUDNN(cudnnStatus_t, cudnnGetStream, (cudnnHandle_t handle, cudaStream_t* stream),
             (handle, stream))
ATTN2D_CUDNN(cudnnStatus_t, cudnnBackendCreateDescriptor,
             (cudnnBackendDescriptorType_t type, cudnnBackendDescriptor_t* made), (type, made))
ATTN2D_CUDNN(cudnnStatus_t, cudnnBackendDestroyDescriptor, (cudnnBackendDescriptor_t of), (of))
ATTN2D_CUDNN(cudnnStatus_t, cudnnBackendFinalize, (cudnnBackendDescriptor_t of), (of))
ATTN2D_CUDNN(cudnnStatus_t, cudnnBackendSetAttribute,
             (cudnnBackendDescriptor_t of, cudnnBackendAttributeName_t name,
              cudnnBackendAttributeType_t type, int64_t count, const void* values),
             (of, name, type, count, values))
ATTN2D_CUDNN(cudnnStatus_t, cudnnBackendGetAttribute,
             (cudnnBackendDescriptor_t of, cudnnBackendAttributeName_t name,
              cudnnBackendAttributeType_t type, int64_t room, int64_t* count, void* values),
             (of, name, type, room, count, values))
ATTN2D_CUDNN(cudnnStatus_t, cudnnBackendExecute,
             (cudnnHandle_t handle, cudnnBackendDescriptor_t plan, cudnnBackendDescriptor_t pack),
             (handle, plan, pack))
#endif

}  // extern "C"
// clang-format on
