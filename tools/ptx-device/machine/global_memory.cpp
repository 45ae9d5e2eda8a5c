#include "machine/global_memory.h"

namespace dq::device {

std::shared_ptr<Allocation> GlobalMemory::allocate(int device, uint64_t size) {
  // The gap keeps an overrun from landing in a neighbour. The odd offset gives no more alignment than CUDA promises.
  constexpr uint64_t kGap = 16 << 20, kAlignment = 256;
  auto allocation = std::make_shared<Allocation>();
  allocation->size = size;
  allocation->device = device;
  allocation->data.reset(static_cast<uint8_t*>(std::malloc(size)));
  allocation->written.reset(static_cast<uint8_t*>(std::calloc(size, 1)));
  if (!allocation->data || !allocation->written) return nullptr;
  std::lock_guard lock(mutex_);
  allocation->base = next_ + kAlignment;
  next_ += (size / kGap + 2) * kGap;
  allocations_[allocation->base] = allocation;
  return allocation;
}

void GlobalMemory::release(Allocation& allocation) {
  std::lock_guard lock(mutex_);
  allocation.live = false;
  allocations_.erase(uint64_t{allocation.base});
}

std::shared_ptr<Allocation> GlobalMemory::nearest(uint64_t address) const {
  std::lock_guard lock(mutex_);
  const auto above = allocations_.upper_bound(address);
  return above == allocations_.begin() ? nullptr : std::prev(above)->second;
}

}  // namespace dq::device
