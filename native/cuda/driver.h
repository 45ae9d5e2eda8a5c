// The part of CUDA's driver API that we use, declared here so that building needs no toolkit.
// test/native/cuda/abi_test.cpp checks every declaration against cuda.h.
#pragma once

#include <cstddef>
#include <cstdint>
#include <string>

// The opaque types behind CUDA's handles.
struct CUctx_st;
struct CUmod_st;
struct CUfunc_st;
struct CUstream_st;
struct CUevent_st;
struct CUgraph_st;
struct CUgraphExec_st;
struct CUmemPoolHandle_st;

namespace dq::cuda {

using Address = unsigned long long;
using Stream = CUstream_st*;

enum Status : unsigned {
  kSuccess = 0,
  kNoMemory = 2,
  kNoDevice = 100,
  kNoBinaryForGpu = 209,
  kUnsupportedPtxVersion = 222,
  kNotFound = 500,
};

enum DeviceAttribute : int {
  kMultiprocessorCount = 16,
  kMemoryClockRate = 36,
  kMemoryBusWidth = 37,
  kComputeCapabilityMajor = 75,
  kComputeCapabilityMinor = 76,
  kMaxSharedMemoryOptIn = 97,
  kMemoryPoolsSupported = 115,
};

inline constexpr int kMaxDynamicSharedSize = 8;
inline constexpr int kPoolReleaseThreshold = 4;
inline constexpr int kCaptureThreadLocal = 1;
inline constexpr unsigned kStreamNonBlocking = 1;
inline constexpr unsigned kEventBlockingSync = 1;
inline constexpr unsigned kEventDisableTiming = 2;

struct PoolProperties {
  int allocationType = 1;  // pinned to its location
  int handleTypes = 0;
  int locationType = 1;  // a device
  int device = 0;
  uint64_t unused[9] = {};
};

// X(name, version suffix, parameters...)
#define DQ_DRIVER_CALLS(X)                                                                                      \
  X(cuInit, , unsigned)                                                                                         \
  X(cuDriverGetVersion, , int*)                                                                                 \
  X(cuGetErrorName, , Status, const char**)                                                                     \
  X(cuGetErrorString, , Status, const char**)                                                                   \
  X(cuDeviceGetCount, , int*)                                                                                   \
  X(cuDeviceGet, , int*, int)                                                                                   \
  X(cuDeviceGetName, , char*, int, int)                                                                         \
  X(cuDeviceGetAttribute, , int*, DeviceAttribute, int)                                                         \
  X(cuDeviceTotalMem, _v2, size_t*, int)                                                                        \
  X(cuDevicePrimaryCtxRetain, , CUctx_st**, int)                                                                \
  X(cuCtxPushCurrent, _v2, CUctx_st*)                                                                           \
  X(cuCtxPopCurrent, _v2, CUctx_st**)                                                                           \
  X(cuCtxSynchronize, , )                                                                                       \
  X(cuModuleLoadData, , CUmod_st**, const void*)                                                                \
  X(cuModuleGetFunction, , CUfunc_st**, CUmod_st*, const char*)                                                 \
  X(cuFuncSetAttribute, , CUfunc_st*, int, int)                                                                 \
  X(cuStreamCreate, , Stream*, unsigned)                                                                        \
  X(cuStreamDestroy, _v2, Stream)                                                                               \
  X(cuStreamSynchronize, , Stream)                                                                              \
  X(cuMemAlloc, _v2, Address*, size_t)                                                                          \
  X(cuMemFree, _v2, Address)                                                                                    \
  X(cuMemGetInfo, _v2, size_t*, size_t*)                                                                        \
  X(cuMemPoolCreate, , CUmemPoolHandle_st**, const PoolProperties*)                                             \
  X(cuMemPoolSetAttribute, , CUmemPoolHandle_st*, int, void*)                                                   \
  X(cuMemPoolTrimTo, , CUmemPoolHandle_st*, size_t)                                                             \
  X(cuMemAllocFromPoolAsync, , Address*, size_t, CUmemPoolHandle_st*, Stream)                                   \
  X(cuMemFreeAsync, , Address, Stream)                                                                          \
  X(cuMemHostAlloc, , void**, size_t, unsigned)                                                                 \
  X(cuMemcpyHtoDAsync, _v2, Address, const void*, size_t, Stream)                                               \
  X(cuMemcpyDtoHAsync, _v2, void*, Address, size_t, Stream)                                                     \
  X(cuMemcpyDtoDAsync, _v2, Address, Address, size_t, Stream)                                                   \
  X(cuMemsetD8Async, , Address, unsigned char, size_t, Stream)                                                  \
  X(cuLaunchKernel, , CUfunc_st*, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned, Stream, \
    void**, void**)                                                                                             \
  X(cuEventCreate, , CUevent_st**, unsigned)                                                                    \
  X(cuEventRecord, , CUevent_st*, Stream)                                                                       \
  X(cuEventSynchronize, , CUevent_st*)                                                                          \
  X(cuEventElapsedTime, , float*, CUevent_st*, CUevent_st*)                                                     \
  X(cuEventDestroy, _v2, CUevent_st*)                                                                           \
  X(cuStreamBeginCapture, _v2, Stream, int)                                                                     \
  X(cuStreamEndCapture, , Stream, CUgraph_st**)                                                                 \
  X(cuGraphInstantiateWithFlags, , CUgraphExec_st**, CUgraph_st*, unsigned long long)                           \
  X(cuGraphLaunch, , CUgraphExec_st*, Stream)                                                                   \
  X(cuGraphDestroy, , CUgraph_st*)                                                                              \
  X(cuGraphExecDestroy, , CUgraphExec_st*)

// Throws DQ_OUT_OF_MEMORY or DQ_DEVICE_FAILED, naming the call, unless it succeeded.
void check(Status status, const char* call);

// Calling one throws if it fails.
template <class... Parameters>
struct DriverCall {
  const char* name;
  Status (*unchecked)(Parameters...) = nullptr;

  void operator()(Parameters... arguments) const { check(unchecked(arguments...), name); }
};

struct Driver {
#define DQ_DECLARE(name, version, ...) DriverCall<__VA_ARGS__> name{#name #version};
  DQ_DRIVER_CALLS(DQ_DECLARE)
#undef DQ_DECLARE
  int version = 0;
};

// Opens and initialises the library at `path`, or the system's if that is empty. The first to succeed serves the
// process.
const Driver& openDriver(const std::string& path);

// Throws unless a driver of this version, such as 12080, runs code from that major version of CUDA.
void requireDriver(int version, int cudaMajor);

// Only after openDriver().
const Driver& driver();

}  // namespace dq::cuda
