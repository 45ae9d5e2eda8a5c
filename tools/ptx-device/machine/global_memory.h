// Device allocations, with a record of which bytes have been written.
#pragma once

#include <atomic>
#include <cstdint>
#include <cstdlib>
#include <map>
#include <memory>
#include <mutex>

namespace dq::device {

struct Allocation {
  struct Free {
    void operator()(uint8_t* bytes) const { std::free(bytes); }
  };
  using Bytes = std::unique_ptr<uint8_t[], Free>;

  uint64_t base = 0;
  uint64_t size = 0;
  int device = 0;
  Bytes data;
  Bytes written;                  // 1 for each byte that holds a value.
  std::atomic<bool> live = true;  // In stream order: false before its allocation has run and after its free.

  bool holds(uint64_t address, uint64_t bytes) const { return bytes <= size && address - base <= size - bytes; }
};

// One address space serves all devices, as with unified addressing.
class GlobalMemory {
 public:
  // Null when the host has no memory left.
  std::shared_ptr<Allocation> allocate(int device, uint64_t size);
  void release(Allocation& allocation);
  // The allocation that starts nearest below or at the address, which need not hold it.
  std::shared_ptr<Allocation> nearest(uint64_t address) const;

 private:
  mutable std::mutex mutex_;
  std::map<uint64_t, std::shared_ptr<Allocation>> allocations_;
  uint64_t next_ = uint64_t{1} << 48;  // Above what a host process maps.
};

}  // namespace dq::device
