// Holds native/cuda/driver.h against NVIDIA's cuda.h. If this compiles, it has passed.
#include "cuda/driver.h"

// After ours, since it defines macros with the functions' names.
#include <cuda.h>

#include <string_view>
#include <type_traits>

namespace dq::cuda {
namespace {

// Ours have int where NVIDIA's have an enum, and their own struct for a pool's properties.
template <class Ours, class Theirs>
constexpr bool passesAlike() {
  if constexpr (std::is_enum_v<Theirs>) return sizeof(Ours) == sizeof(Theirs) && !std::is_pointer_v<Ours>;
  return std::is_same_v<Ours, Theirs> ||
         (std::is_same_v<Ours, const PoolProperties*> && std::is_same_v<Theirs, const CUmemPoolProps*>);
}

template <class... Ours, class... Theirs>
constexpr bool matches(DriverCall<Ours...>, CUresult (*)(Theirs...)) {
  return (passesAlike<Ours, Theirs>() && ...);
}

// Drivers before CUDA 12.8 have only this call's first version, which all later ones keep.
#undef cuEventElapsedTime
constexpr auto cuEventElapsedTime = cuEventElapsedTime_v2;

#define DQ_TEXT(name) #name
// Each has the version that cuda.h picks for its name, and the same parameters.
#define DQ_CHECK(name, version, ...)                                \
  static_assert(std::string_view(#name #version) == DQ_TEXT(name)); \
  static_assert(matches(DriverCall<__VA_ARGS__>{}, name));
DQ_DRIVER_CALLS(DQ_CHECK)

constexpr bool same(auto ours, auto theirs) { return static_cast<long long>(ours) == static_cast<long long>(theirs); }

static_assert(sizeof(Status) == sizeof(CUresult));
static_assert(same(kSuccess, CUDA_SUCCESS));
static_assert(same(kNoMemory, CUDA_ERROR_OUT_OF_MEMORY));
static_assert(same(kNoDevice, CUDA_ERROR_NO_DEVICE));
static_assert(same(kNoBinaryForGpu, CUDA_ERROR_NO_BINARY_FOR_GPU));
static_assert(same(kUnsupportedPtxVersion, CUDA_ERROR_UNSUPPORTED_PTX_VERSION));
static_assert(same(kNotFound, CUDA_ERROR_NOT_FOUND));
static_assert(same(kMultiprocessorCount, CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT));
static_assert(same(kMemoryClockRate, CU_DEVICE_ATTRIBUTE_MEMORY_CLOCK_RATE));
static_assert(same(kMemoryBusWidth, CU_DEVICE_ATTRIBUTE_GLOBAL_MEMORY_BUS_WIDTH));
static_assert(same(kComputeCapabilityMajor, CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR));
static_assert(same(kComputeCapabilityMinor, CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR));
static_assert(same(kMaxSharedMemoryOptIn, CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK_OPTIN));
static_assert(same(kMemoryPoolsSupported, CU_DEVICE_ATTRIBUTE_MEMORY_POOLS_SUPPORTED));
static_assert(same(kMaxDynamicSharedSize, CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES));
static_assert(same(kPoolReleaseThreshold, CU_MEMPOOL_ATTR_RELEASE_THRESHOLD));
static_assert(same(kCaptureThreadLocal, CU_STREAM_CAPTURE_MODE_THREAD_LOCAL));
static_assert(same(kStreamNonBlocking, CU_STREAM_NON_BLOCKING));
static_assert(same(kEventBlockingSync, CU_EVENT_BLOCKING_SYNC));
static_assert(same(kEventDisableTiming, CU_EVENT_DISABLE_TIMING));
static_assert(same(PoolProperties{}.allocationType, CU_MEM_ALLOCATION_TYPE_PINNED));
static_assert(same(PoolProperties{}.handleTypes, CU_MEM_HANDLE_TYPE_NONE));
static_assert(same(PoolProperties{}.locationType, CU_MEM_LOCATION_TYPE_DEVICE));
static_assert(sizeof(PoolProperties) == sizeof(CUmemPoolProps));
static_assert(offsetof(PoolProperties, handleTypes) == offsetof(CUmemPoolProps, handleTypes));
static_assert(offsetof(PoolProperties, locationType) == offsetof(CUmemPoolProps, location.type));
static_assert(offsetof(PoolProperties, device) == offsetof(CUmemPoolProps, location.id));

}  // namespace
}  // namespace dq::cuda
