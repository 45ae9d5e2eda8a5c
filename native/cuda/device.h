// A GPU: its context, kernels, memory pool and the stream that orders all work but that of C callers.
#pragma once

#include <atomic>
#include <chrono>
#include <map>
#include <memory>
#include <mutex>
#include <string>
#include <vector>

#include "cuda/driver.h"

namespace dq::cuda {

struct Paths {
  std::string driver;  // empty for the system's
  std::string kernels;
};

struct DeviceInfo {
  int ordinal = 0;
  int handle = 0;
  std::string name;
  int capability = 0;  // 89 for 8.9
  size_t multiprocessors = 0;
  size_t memoryBytes = 0;
  size_t sharedBytes = 0;  // the most that a block may have
  double bytesPerSecond = 0;
  bool hasPools = false;
};

// Opens the driver, but no device.
std::vector<DeviceInfo> listDevices(const Paths& paths);

// Throws unless the card is new enough and the kernels' file is there.
void checkUsable(const Paths& paths, const DeviceInfo& info);

class Device;

// Device memory. It is freed in stream order, so work that is already queued may still use it.
class Memory {
 public:
  // What is `lasting` goes back to the driver after it is freed. The rest stays in the pool for the next call.
  Memory(Device& device, size_t bytes, bool lasting = false);
  // In the order of another stream than the device's.
  Memory(Device& device, size_t bytes, Stream stream);
  Memory(const Memory&) = delete;
  ~Memory();

  Device& device() const { return device_; }
  size_t bytes() const { return bytes_; }
  Address address() const { return address_; }
  template <class Element = uint8_t>
  Element* as() const {
    return reinterpret_cast<Element*>(static_cast<uintptr_t>(address_));
  }

 private:
  Device& device_;
  size_t bytes_;
  Stream stream_;
  bool lasting_ = false;
  Address address_ = 0;
};

using SharedMemory = std::shared_ptr<const Memory>;

inline Address addressOf(const void* pointer) { return reinterpret_cast<uintptr_t>(pointer); }

class Device {
 public:
  // Slow the first time. A device stays open for the life of the process, and any thread may use it.
  static Device& open(const Paths& paths, int ordinal);

  // Makes the context current, and then gives the thread back whatever context its owner had.
  class Scope {
   public:
    explicit Scope(const Device& device);
    Scope(const Scope&) = delete;
    ~Scope();
  };

  const DeviceInfo& info() const { return info_; }
  Stream stream() const { return stream_; }

  // Zeros, which the launches on stream() borrow in turn. That spares each a fill.
  static constexpr size_t kCounters = 4096;
  uint32_t* counters() const { return reinterpret_cast<uint32_t*>(static_cast<uintptr_t>(counters_)); }

  bool hasKernel(const std::string& name);
  // Ready for a launch with this much dynamic shared memory.
  CUfunc_st* kernel(const std::string& name, size_t sharedBytes);
  // Those that kernel() has given out, so that a self-test can tell what it has covered.
  std::vector<std::string> usedKernels();

  // Runs a destructor's unchecked calls in the context. If they fail, the context is lost or the process is ending,
  // and either frees everything.
  template <class Calls>
  void tidy(const Calls& calls) const noexcept {
    if (driver().cuCtxPushCurrent.unchecked(context_) != kSuccess) return;
    calls();
    CUctx_st* popped = nullptr;
    driver().cuCtxPopCurrent.unchecked(&popped);
  }

  // Gives the driver back the memory of disposed layers, once the stream has passed their last use.
  void trim();

 private:
  friend class Event;
  friend class Memory;

  struct Kernel {
    CUfunc_st* function = nullptr;
    size_t sharedBytes = 48 << 10;  // what needs no opt-in
    bool used = false;
  };

  Device(const DeviceInfo& info, const Paths& paths);
  void loadKernels(const std::string& path);
  Kernel& find(const std::string& name);
  // Gives the driver back what the pool has spare if the card is nearly full, since other programs may need it.
  void trimIfCrowded();
  Address allocate(size_t bytes, Stream stream);
  void release(Address address, Stream stream, bool lasting) noexcept;

  DeviceInfo info_;
  CUctx_st* context_ = nullptr;
  // Kept, since the driver may load each kernel from it only at its first use.
  std::vector<uint64_t> image_;
  CUmod_st* module_ = nullptr;
  Stream stream_ = nullptr;
  Address counters_ = 0;
  CUmemPoolHandle_st* pool_ = nullptr;
  std::atomic<bool> wantsTrim_{false};
  std::atomic<std::chrono::steady_clock::time_point> nextLook_{};
  std::mutex mutex_;
  std::map<std::string, Kernel> kernels_;
};

// A point in a device's stream.
class Event {
 public:
  // Marks the work that is queued so far.
  explicit Event(Device& device, bool timed = false);
  Event(const Event&) = delete;
  ~Event();

  // Sleeps until the stream has reached it. Throws if a kernel failed.
  void wait() const;
  // Waits. Both must be timed.
  double millisecondsSince(const Event& start) const;

 private:
  Device& device_;
  CUevent_st* event_ = nullptr;
};

}  // namespace dq::cuda
