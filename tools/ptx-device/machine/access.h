// Checks and counts one warp's memory request.
#pragma once

#include "machine/warp.h"

namespace dq::device {

using Addresses = uint64_t[kLanes];

// The register at `base` plus `displacement`, wrapping as the register's width does.
inline void computeAddresses(const Warp& warp, uint32_t base, bool wide, int64_t displacement, Addresses& addresses) {
  if (wide) {
    const uint64_t* __restrict values = warp.doubleWords(base);
    for (int lane = 0; lane < kLanes; ++lane) addresses[lane] = values[lane] + displacement;
  } else {
    const uint32_t* __restrict values = warp.words(base);
    for (int lane = 0; lane < kLanes; ++lane) addresses[lane] = uint32_t(values[lane] + uint32_t(displacement));
  }
}

// Finds the allocation that holds `bytes` at `address`, or faults.
TouchedAllocation& findAllocation(Block& block, uint64_t address, uint32_t bytes, int lane);
[[noreturn]] void rejectMisaligned(uint64_t address, uint32_t bytes, int lane);
[[noreturn]] void rejectUnwritten(const Allocation& allocation, uint64_t address, int lane);

// Remembers the last allocation, since the lanes of a request nearly always share one.
class GlobalCursor {
 public:
  explicit GlobalCursor(Block& block) : block_(block) {}

  // `alignment` differs from `bytes` only for a cp.async that reads part of its source.
  const uint8_t* read(uint64_t address, uint32_t bytes, uint32_t alignment, int lane) {
    static constexpr uint8_t kWritten[16] = {1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1};
    const uint64_t at = seek(address, bytes, alignment, lane);
    if (std::memcmp(written_ + at, kWritten, bytes) != 0) rejectUnwritten(*allocation_, address, lane);
    return data_ + at;
  }

  uint8_t* write(uint64_t address, uint32_t bytes, int lane) {
    const uint64_t at = seek(address, bytes, bytes, lane);
    std::memset(written_ + at, 1, bytes);
    return data_ + at;
  }

 private:
  uint64_t seek(uint64_t address, uint32_t bytes, uint32_t alignment, int lane) {
    if (address & (alignment - 1)) rejectMisaligned(address, alignment, lane);
    if (address - base_ >= size_ || address - base_ + bytes > size_) [[unlikely]] {
      allocation_ = findAllocation(block_, address, bytes, lane).allocation.get();
      base_ = allocation_->base;
      size_ = allocation_->size;
      data_ = allocation_->data.get();
      written_ = allocation_->written.get();
    }
    return address - base_;
  }

  Block& block_;
  const Allocation* allocation_ = nullptr;
  uint64_t base_ = 0, size_ = 0;
  uint8_t *data_ = nullptr, *written_ = nullptr;
};

// Where a lane's access to local, parameter or constant memory lies on the host.
uint8_t* locatePrivate(Warp& warp, Space space, uint64_t address, uint32_t bytes, int lane, bool writing);

void countSectors(Block& block, const Addresses& addresses, LaneMask lanes, bool writing);
void countBankConflicts(Block& block, const Instruction& instruction, const Addresses& addresses, LaneMask lanes,
                        int bytes);

}  // namespace dq::device
