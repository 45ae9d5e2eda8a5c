#include "cuda/device.h"

#include <chrono>

#include "core/error.h"
#include "core/numbers.h"
#include "cuda/fatbin.h"
#include "cuda/fingerprint.h"

namespace dq::cuda {
namespace {

constexpr int kLeastCapability = 75;

DeviceInfo describeDevice(int ordinal) {
  const Driver& api = driver();
  DeviceInfo info;
  info.ordinal = ordinal;
  api.cuDeviceGet(&info.handle, ordinal);
  const auto attribute = [&](DeviceAttribute which) {
    int value = 0;
    api.cuDeviceGetAttribute(&value, which, info.handle);
    return static_cast<size_t>(value);
  };
  char name[256] = {};
  api.cuDeviceGetName(name, sizeof name - 1, info.handle);
  info.name = name;
  info.capability = static_cast<int>(10 * attribute(kComputeCapabilityMajor) + attribute(kComputeCapabilityMinor));
  info.multiprocessors = attribute(kMultiprocessorCount);
  api.cuDeviceTotalMem(&info.memoryBytes, info.handle);
  info.sharedBytes = attribute(kMaxSharedMemoryOptIn);
  // The clock is in kHz and the bus in bits, with two transfers to a clock.
  info.bytesPerSecond = 2e3 * static_cast<double>(attribute(kMemoryClockRate) * attribute(kMemoryBusWidth)) / 8;
  info.hasPools = attribute(kMemoryPoolsSupported) != 0;
  return info;
}

}  // namespace

std::vector<DeviceInfo> listDevices(const Paths& paths) {
  int count = 0;
  openDriver(paths.driver).cuDeviceGetCount(&count);
  std::vector<DeviceInfo> devices;
  for (int ordinal = 0; ordinal < count; ++ordinal) devices.push_back(describeDevice(ordinal));
  return devices;
}

void checkUsable(const Paths& paths, const DeviceInfo& info) {
  if (info.capability < kLeastCapability) {
    fail(code::kUnsupportedGpu, info.name, " has compute capability ", info.capability / 10, ".", info.capability % 10,
         ", and the kernels need 7.5. Use an RTX 20 series card or later, or the CPU");
  }
  checkFatbin(paths.kernels);
}

Device& Device::open(const Paths& paths, int ordinal) {
  // Never destroyed: a collector may free device memory at any time until the process ends.
  static auto& mutex = *new std::mutex;
  static auto& devices = *new std::map<int, Device*>;
  const std::lock_guard lock(mutex);
  if (const auto found = devices.find(ordinal); found != devices.end()) return *found->second;
  const std::vector<DeviceInfo> all = listDevices(paths);
  if (static_cast<size_t>(ordinal) >= all.size()) {
    fail(code::kDeviceUnavailable, "there is no GPU number ", ordinal, ": the driver finds ", all.size(),
         ", counted from 0. \"dq-kernels info\" lists them");
  }
  checkUsable(paths, all[static_cast<size_t>(ordinal)]);
  auto* device = new Device(all[static_cast<size_t>(ordinal)], paths);
  devices.emplace(ordinal, device);
  return *device;
}

Device::Device(const DeviceInfo& info, const Paths& paths) : info_(info) {
  const Driver& api = driver();
  // The primary context is the one that other CUDA libraries in the process use too.
  api.cuDevicePrimaryCtxRetain(&context_, info_.handle);
  const Scope scope(*this);
  loadKernels(paths.kernels);
  api.cuStreamCreate(&stream_, kStreamNonBlocking);
  api.cuMemAlloc(&counters_, kCounters * sizeof(uint32_t));
  api.cuMemsetD8Async(counters_, 0, kCounters * sizeof(uint32_t), stream_);
  if (!info_.hasPools) return;
  const PoolProperties properties{.device = info_.ordinal};
  // A virtual GPU, or a process with little address space, may claim pools and then fail to make one.
  if (api.cuMemPoolCreate.unchecked(&pool_, &properties) != kSuccess) {
    pool_ = nullptr;
    return;
  }
  // By default a pool empties itself at every wait, and the next call would pay for mapping memory again.
  uint64_t keepAll = UINT64_MAX;
  api.cuMemPoolSetAttribute(pool_, kPoolReleaseThreshold, &keepAll);
}

void Device::loadKernels(const std::string& path) {
  image_ = readFatbin(path);
  const Status status = driver().cuModuleLoadData.unchecked(&module_, image_.data());
  if (status == kNoBinaryForGpu) fail(code::kUnsupportedGpu, path, " has no code for ", info_.name, ". ", kBuildAdvice);
  if (status == kUnsupportedPtxVersion) {
    fail(code::kDriverTooOld, "the driver is older than the compiler that made ", path, ". Update the NVIDIA driver");
  }
  check(status, "cuModuleLoadData");
  if (!hasKernel("_Z13fingerprintedILj" + std::to_string(kFingerprint) + "EEvv"))
    fail(code::kKernelsMissing, path, " was built for another version of dq-kernels. ", kBuildAdvice);
}

Device::Scope::Scope(const Device& device) { driver().cuCtxPushCurrent(device.context_); }

Device::Scope::~Scope() {
  CUctx_st* popped = nullptr;
  driver().cuCtxPopCurrent.unchecked(&popped);
}

Device::Kernel& Device::find(const std::string& name) {
  if (const auto found = kernels_.find(name); found != kernels_.end()) return found->second;
  const Scope scope(*this);
  CUfunc_st* function = nullptr;
  const Status status = driver().cuModuleGetFunction.unchecked(&function, module_, name.c_str());
  if (status != kNotFound) check(status, "cuModuleGetFunction");
  return kernels_[name] = {status == kSuccess ? function : nullptr};
}

bool Device::hasKernel(const std::string& name) {
  const std::lock_guard lock(mutex_);
  return find(name).function != nullptr;
}

CUfunc_st* Device::kernel(const std::string& name, size_t sharedBytes) {
  const std::lock_guard lock(mutex_);
  Kernel& entry = find(name);
  if (entry.function == nullptr) fail(code::kKernelsMissing, "the CUDA kernels lack ", name, ". ", kBuildAdvice);
  if (sharedBytes > entry.sharedBytes) {
    const Scope scope(*this);
    driver().cuFuncSetAttribute(entry.function, kMaxDynamicSharedSize, static_cast<int>(sharedBytes));
    entry.sharedBytes = sharedBytes;
  }
  entry.used = true;
  return entry.function;
}

std::vector<std::string> Device::usedKernels() {
  const std::lock_guard lock(mutex_);
  std::vector<std::string> names;
  for (const auto& [name, entry] : kernels_) {
    if (entry.used) names.push_back(name);
  }
  return names;
}

Address Device::allocate(size_t bytes, Stream stream) {
  const Driver& api = driver();
  const Scope scope(*this);
  Address address = 0;
  const auto attempt = [&] {
    return pool_ != nullptr ? api.cuMemAllocFromPoolAsync.unchecked(&address, bytes, pool_, stream)
                            : api.cuMemAlloc.unchecked(&address, bytes);
  };
  Status status = attempt();
  if (status == kNoMemory && pool_ != nullptr) {
    // The pool may hold enough, in pieces that queued work still uses.
    api.cuStreamSynchronize(stream);
    api.cuMemPoolTrimTo(pool_, 0);
    status = attempt();
  }
  if (status == kNoMemory) {
    size_t free = 0;
    size_t total = 0;
    api.cuMemGetInfo(&free, &total);
    fail(code::kOutOfMemory, info_.name, " has no room for ", bytes, " bytes: ", free, " of ", total,
         " are free. Dispose of layers and tensors, use smaller batches, or close other programs on the GPU");
  }
  check(status, "allocating device memory");
  return address;
}

void Device::release(Address address, Stream stream, bool lasting) noexcept {
  tidy([&] {
    if (pool_ != nullptr) {
      driver().cuMemFreeAsync.unchecked(address, stream);
      if (lasting) wantsTrim_ = true;
    } else {
      driver().cuStreamSynchronize.unchecked(stream);
      driver().cuMemFree.unchecked(address);
    }
  });
}

void Device::trim() {
  if (!wantsTrim_.exchange(false)) return;
  const Scope scope(*this);
  driver().cuStreamSynchronize(stream_);
  driver().cuMemPoolTrimTo(pool_, 0);
}

void Device::trimIfCrowded() {
  // Asking takes the driver a while, and memory that goes back must be mapped anew.
  constexpr auto kPause = std::chrono::milliseconds(250);
  constexpr size_t kLeastFreeShare = 8;
  const auto now = std::chrono::steady_clock::now();
  if (pool_ == nullptr || now < nextLook_.load()) return;
  nextLook_ = now + kPause;
  size_t free = 0;
  size_t total = 0;
  driver().cuMemGetInfo(&free, &total);
  if (free < total / kLeastFreeShare) driver().cuMemPoolTrimTo(pool_, 0);
}

Memory::Memory(Device& device, size_t bytes, bool lasting) : Memory(device, bytes, device.stream()) {
  lasting_ = lasting;
}

Memory::Memory(Device& device, size_t bytes, Stream stream)
    : device_(device), bytes_(bytes), stream_(stream), address_(bytes == 0 ? 0 : device.allocate(bytes, stream)) {}

Memory::~Memory() {
  if (address_ != 0) device_.release(address_, stream_, lasting_);
}

Event::Event(Device& device, bool timed) : device_(device) {
  const Device::Scope scope(device_);
  driver().cuEventCreate(&event_, kEventBlockingSync | (timed ? 0 : kEventDisableTiming));
  const Status status = driver().cuEventRecord.unchecked(event_, device_.stream());
  if (status != kSuccess) driver().cuEventDestroy.unchecked(event_);
  check(status, "cuEventRecord");
}

Event::~Event() {
  device_.tidy([&] { driver().cuEventDestroy.unchecked(event_); });
}

void Event::wait() const {
  const Device::Scope scope(device_);
  driver().cuEventSynchronize(event_);
  device_.trimIfCrowded();
}

double Event::millisecondsSince(const Event& start) const {
  wait();
  const Device::Scope scope(device_);
  float milliseconds = 0;
  driver().cuEventElapsedTime(&milliseconds, start.event_, event_);
  return milliseconds;
}

}  // namespace dq::cuda
