// A block's shared memory and its detectors.
//
// Each byte carries a stamp for its last write and one for its reads: a time, then flags, then a thread. The clock
// ticks at every barrier and runs on from block to block, so nothing needs clearing: a stamp from before the block
// means "never written", and one from before the last barrier means "ordered".
#pragma once

#include <cstring>
#include <vector>

#include "machine/program.h"

namespace dq::device {

class SharedMemory {
 public:
  void beginBlock(uint32_t bytes, int warps);
  void blockBarrier();
  void warpBarrier(int warp, LaneMask lanes);

  // `wholeWarp` is for ldmatrix, where the lane that names a row is not the one that receives it.
  template <int Bytes>
  const uint8_t* read(uint64_t address, uint32_t thread, bool wholeWarp = false) {
    const uint32_t at = locate<Bytes>(address, thread);
    const Stamp barrier = barrier_, synced = warps_[thread / kLanes].allSynced;
    const Stamp mine = now_ | thread | (wholeWarp ? kManyLanes : 0), start = blockStart_;
    const Stamp* __restrict writes = &writes_[at];
    Stamp* __restrict reads = &reads_[at];
    Stamp suspect = 0;
#pragma GCC unroll 1
    for (int i = 0; i < Bytes; ++i) suspect |= writes[i] - start >= barrier - start;
    if (suspect) checkRead(at, Bytes, thread, wholeWarp);
#pragma GCC unroll 1
    for (int i = 0; i < Bytes; ++i) {
      const Stamp old = reads[i], differs = old ^ thread;
      const Stamp otherWarp = (old >= barrier) & ((differs & (kManyWarps | kWarpBits)) != 0);
      const Stamp otherLane = (old >= synced) & ((differs & (kManyLanes | kLaneBits)) != 0);
      reads[i] = mine | otherWarp * kManyWarps | otherLane * kManyLanes;
    }
    return &data_[at];
  }

  // An asynchronous write stays in flight until `land`.
  template <int Bytes>
  void write(uint64_t address, uint32_t thread, const uint8_t* value, bool asynchronous = false) {
    const uint32_t at = locate<Bytes>(address, thread);
    const Stamp barrier = barrier_, mine = (asynchronous ? kInFlight : now_) | thread;
    Stamp* __restrict writes = &writes_[at];
    const Stamp* __restrict reads = &reads_[at];
    Stamp suspect = 0;
#pragma GCC unroll 1
    for (int i = 0; i < Bytes; ++i) suspect |= (writes[i] >= barrier) | (reads[i] >= barrier);
    if (suspect) checkWrite(at, Bytes, thread, asynchronous ? nullptr : value);
    for (int i = 0; i < Bytes; ++i) writes[i] = mine;
    std::memcpy(&data_[at], value, Bytes);
    if (asynchronous) bytesInFlight_ += Bytes;
  }

  // Atomics race with plain accesses but not with each other.
  uint8_t* update(uint64_t address, uint32_t thread);
  void land(uint32_t address, int bytes, uint32_t thread);

 private:
  using Stamp = uint32_t;
  static constexpr Stamp kLaneBits = 31, kWarpBits = 31 << 5, kThreadBits = kLaneBits | kWarpBits;
  static constexpr Stamp kManyLanes = 1 << 10, kManyWarps = 1 << 11;  // Of reads.
  static constexpr Stamp kAtomic = 1 << 10;                           // Of writes.
  static constexpr Stamp kTick = 1 << 12, kInFlight = ~(kTick - 1), kRewindAt = 1u << 31;

  struct WarpClock {
    Stamp allSynced = 0;
    Stamp pairSynced[kLanes][kLanes] = {};
  };

  template <int Bytes>
  uint32_t locate(uint64_t address, uint32_t thread) const {
    const uint64_t at = address - kSharedBase;
    if (at >= size_ || at + Bytes > size_ || address % Bytes) rejectAddress(address, Bytes, thread);
    return uint32_t(at);
  }
  [[noreturn]] void rejectAddress(uint64_t address, int bytes, uint32_t thread) const;
  [[noreturn]] void rejectAccess(const char* access, uint32_t at, uint32_t thread, const char* earlier,
                                 Stamp stamp) const;
  void checkRead(uint32_t at, int bytes, uint32_t thread, bool wholeWarp) const;
  void checkWrite(uint32_t at, int bytes, uint32_t thread, const uint8_t* value) const;
  bool synced(Stamp stamp, uint32_t thread) const;
  bool readsOrdered(Stamp stamp, uint32_t thread) const;
  void rewind();

  std::vector<uint8_t> data_;
  std::vector<Stamp> writes_, reads_;
  std::vector<WarpClock> warps_;
  uint32_t size_ = 0;
  int warpCount_ = 0;
  Stamp now_ = kTick, blockStart_ = kTick, barrier_ = kTick;
  int64_t bytesInFlight_ = 0;
};

}  // namespace dq::device
