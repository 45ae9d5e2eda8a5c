#include "cuda/driver.h"

#include <mutex>

#include "core/error.h"
#include "cuda/shared_library.h"

namespace dq::cuda {
namespace {

#ifdef _WIN32
constexpr const char* kSystemDriver = "nvcuda.dll";
#else
constexpr const char* kSystemDriver = "libcuda.so.1";
#endif

// The oldest that can build the kernels.
constexpr int kLeastCuda = 12;
constexpr const char* kInstallAdvice = "NVIDIA's driver";

// Trivially destructible, since memory may be freed while the process exits.
Driver opened;

std::string describe(const Driver& api, Status status) {
  const char* name = nullptr;
  const char* meaning = nullptr;
  if (api.cuGetErrorName.unchecked(status, &name) != kSuccess ||
      api.cuGetErrorString.unchecked(status, &meaning) != kSuccess) {
    return "status " + std::to_string(status);
  }
  return std::string(name) + " (" + meaning + ")";
}

Driver load(const std::string& path) {
  const SharedLibrary library(path.empty() ? kSystemDriver : path);
  if (!library) {
    fail(code::kDeviceUnavailable, "the CUDA driver did not load (", library.failure(), "). Install ", kInstallAdvice,
         ", or set DQ_CUDA_DRIVER to the path of its library");
  }
  Driver api;
  const auto require = [&](auto& call) {
    if (library.find(call.name, call.unchecked)) return;
    fail(code::kDeviceUnavailable, path.empty() ? kSystemDriver : path, " has no ", call.name, ". Install ",
         kInstallAdvice, ", or set DQ_CUDA_DRIVER to the path of its library");
  };
  // First, since an old driver lacks some of the other calls.
  require(api.cuDriverGetVersion);
  if (api.cuDriverGetVersion.unchecked(&api.version) == kSuccess) requireDriver(api.version, kLeastCuda);
#define DQ_REQUIRE(name, ...) require(api.name);
  DQ_DRIVER_CALLS(DQ_REQUIRE)
#undef DQ_REQUIRE
  const Status status = api.cuInit.unchecked(0);
  if (status == kNoDevice) {
    fail(code::kDeviceUnavailable,
         "the CUDA driver finds no GPU. Check nvidia-smi and CUDA_VISIBLE_DEVICES; a container needs --gpus");
  }
  if (status != kSuccess) {
    fail(code::kDeviceUnavailable, "the CUDA driver did not start: ", describe(api, status),
         ". Check nvidia-smi; after a driver update, reboot");
  }
  return api;
}

}  // namespace

void requireDriver(int version, int cudaMajor) {
  if (version >= 1000 * cudaMajor) return;
  const char* remedy = cudaMajor == kLeastCuda ? "NVIDIA driver 525 or later"
                       : cudaMajor == 13       ? "NVIDIA driver 580 or later, or build the kernels with CUDA 12.9"
                                               : "a newer NVIDIA driver";
  fail(code::kDriverTooOld, "the driver supports CUDA ", version / 1000, ".", version % 1000 / 10,
       ", and the kernels need ", cudaMajor, ".0. Update to ", remedy);
}

const Driver& openDriver(const std::string& path) {
  static auto& mutex = *new std::mutex;
  const std::lock_guard lock(mutex);
  if (opened.cuInit.unchecked == nullptr) opened = load(path);
  return opened;
}

const Driver& driver() { return opened; }

void check(Status status, const char* call) {
  if (status == kSuccess) return;
  if (status == kNoMemory) {
    fail(code::kOutOfMemory, call,
         " ran out of memory. Dispose of layers and tensors, or close other programs on the GPU");
  }
  fail(code::kDeviceFailed, call, " failed with ", describe(opened, status),
       ". If later calls fail too, restart the process, and run \"dq-kernels selftest\"");
}

}  // namespace dq::cuda
