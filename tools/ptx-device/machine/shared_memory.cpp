#include "machine/shared_memory.h"

#include <algorithm>

#include "machine/fault.h"

namespace dq::device {

void SharedMemory::beginBlock(uint32_t bytes, int warps) {
  // A block may end with copies in flight, and their stamps would outlive it.
  if (bytesInFlight_) std::fill_n(writes_.begin(), size_, 0);
  bytesInFlight_ = 0;
  if (bytes > data_.size()) {
    data_.resize(bytes);
    writes_.resize(bytes);
    reads_.resize(bytes);
  }
  if (size_t(warps) > warps_.size()) warps_.resize(warps);
  size_ = bytes;
  warpCount_ = warps;
  blockBarrier();
  blockStart_ = now_;
}

void SharedMemory::blockBarrier() {
  if (now_ >= kRewindAt) rewind();
  barrier_ = now_ += kTick;
  for (int warp = 0; warp < warpCount_; ++warp) warps_[warp].allSynced = now_;
}

// At a block barrier all that matters of the past is which bytes are written or in flight.
void SharedMemory::rewind() {
  for (Stamp& stamp : writes_) {
    if (stamp < kInFlight) stamp = stamp >= blockStart_ ? kTick : 0;
  }
  std::ranges::fill(reads_, 0);
  std::ranges::fill(warps_, WarpClock{});
  now_ = blockStart_ = kTick;
}

void SharedMemory::warpBarrier(int warp, LaneMask lanes) {
  if (now_ + 2 * kTick >= kInFlight) {
    throw Fault{FaultKind::Deadlock, "over half a million warp barriers without a block barrier", firstLane(lanes)};
  }
  now_ += kTick;
  WarpClock& clock = warps_[warp];
  if (lanes == kAllLanes) {
    clock.allSynced = now_;
    return;
  }
  // Order is transitive: each lane learns what any of its partners knew.
  Stamp known[kLanes] = {};
  forEachLane(lanes, [&](int lane) {
    for (int other = 0; other < kLanes; ++other) known[other] = std::max(known[other], clock.pairSynced[lane][other]);
    known[lane] = now_;
  });
  forEachLane(lanes, [&](int lane) { std::ranges::copy(known, clock.pairSynced[lane]); });
}

bool SharedMemory::synced(Stamp stamp, uint32_t thread) const {
  if (stamp < barrier_) return true;
  if ((stamp ^ thread) & kWarpBits) return false;
  const WarpClock& clock = warps_[thread / kLanes];
  return stamp < clock.allSynced || stamp < clock.pairSynced[thread % kLanes][stamp & kLaneBits];
}

bool SharedMemory::readsOrdered(Stamp stamp, uint32_t thread) const {
  if (stamp < barrier_ || stamp % kTick == thread) return true;
  return !(stamp & kManyWarps) && synced(stamp, thread);
}

void SharedMemory::checkRead(uint32_t at, int bytes, uint32_t thread, bool wholeWarp) const {
  Stamp passed = kInFlight;
  for (uint32_t byte = at; byte < at + bytes; ++byte) {
    const Stamp stamp = writes_[byte];
    if (stamp >= kInFlight) rejectAccess("read", byte, thread, "write", stamp);
    if (stamp == passed) continue;
    if (stamp < blockStart_) {
      throw Fault{FaultKind::Uninitialised, "shared byte " + std::to_string(byte) + " has not been written",
                  int(thread % kLanes)};
    }
    const bool own = !wholeWarp && stamp % kTick == thread;
    if (!own && !synced(stamp, thread)) rejectAccess("read", byte, thread, "write", stamp);
    passed = stamp;
  }
}

void SharedMemory::checkWrite(uint32_t at, int bytes, uint32_t thread, const uint8_t* value) const {
  const bool sameValue = value && std::memcmp(value, &data_[at], bytes) == 0;
  for (uint32_t byte = at; byte < at + bytes; ++byte) {
    const Stamp stamp = writes_[byte];
    if (byte > at && stamp == writes_[byte - 1] && reads_[byte] == reads_[byte - 1]) continue;
    if (stamp >= kInFlight || !(stamp % kTick == thread || sameValue || synced(stamp, thread))) {
      rejectAccess("write", byte, thread, "write", stamp);
    }
    if (!readsOrdered(reads_[byte], thread)) rejectAccess("write", byte, thread, "read", reads_[byte]);
  }
}

uint8_t* SharedMemory::update(uint64_t address, uint32_t thread) {
  const uint32_t at = locate<4>(address, thread);
  for (uint32_t byte = at; byte < at + 4; ++byte) {
    if (writes_[byte] < blockStart_ || !(writes_[byte] & kAtomic)) checkRead(byte, 1, thread, false);
    if (!readsOrdered(reads_[byte], thread)) rejectAccess("write", byte, thread, "read", reads_[byte]);
    writes_[byte] = now_ | kAtomic | thread;
  }
  return &data_[at];
}

void SharedMemory::land(uint32_t address, int bytes, uint32_t thread) {
  std::fill_n(&writes_[address - kSharedBase], bytes, now_ | thread);
  bytesInFlight_ -= bytes;
}

void SharedMemory::rejectAddress(uint64_t address, int bytes, uint32_t thread) const {
  const std::string access =
      std::to_string(bytes) + " bytes at shared offset " + std::to_string(int64_t(address - kSharedBase));
  const int lane = thread % kLanes;
  if (address % bytes) throw Fault{FaultKind::Misaligned, access, lane};
  throw Fault{FaultKind::OutOfBounds, access + ", of " + std::to_string(size_), lane};
}

void SharedMemory::rejectAccess(const char* access, uint32_t at, uint32_t thread, const char* earlier,
                                Stamp stamp) const {
  const std::string what = access + (" of shared byte " + std::to_string(at));
  const uint32_t other = stamp & kThreadBits;
  const std::string who = other == thread || (stamp & kManyWarps) ? "other threads" : "thread " + std::to_string(other);
  const int lane = thread % kLanes;
  if (stamp >= kInFlight) {
    throw Fault{FaultKind::AsyncCopyHazard,
                what + " before thread " + std::to_string(other) + " has waited for its copy", lane};
  }
  throw Fault{FaultKind::Race, what + " with no barrier since a " + earlier + " by " + who, lane};
}

}  // namespace dq::device
