#include "core/buffer.h"

#include <algorithm>
#include <array>
#include <mutex>
#include <new>

#include "core/error.h"
#include "core/numbers.h"

// Under AddressSanitizer every block comes from the heap at its exact size, so overruns are seen.
#if defined(__linux__) && !defined(DQ_EXACT_BLOCKS)
#define DQ_MAP_PAGES 1
#include <sys/mman.h>
#include <unistd.h>
#endif

namespace dq {
namespace {

constexpr std::align_val_t kCacheLine{64};
#ifdef DQ_EXACT_BLOCKS
constexpr size_t kLargeBlock = SIZE_MAX;
#else
constexpr size_t kLargeBlock = 64 << 10;
#endif

#ifdef DQ_MAP_PAGES
constexpr size_t kHugePage = 2 << 20;

size_t wholePages(size_t bytes) { return roundUp(bytes, static_cast<size_t>(sysconf(_SC_PAGESIZE))); }

// Huge pages raise the rate of a cold GEMV by a third, and need a 2 MiB boundary.
void* mapPages(size_t bytes) {
  const size_t length = wholePages(bytes);
  const size_t slack = length >= kHugePage ? kHugePage : 0;
  void* mapped = mmap(nullptr, length + slack, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (mapped == MAP_FAILED) return nullptr;
  if (slack == 0) return mapped;
  const auto address = reinterpret_cast<uintptr_t>(mapped);
  const size_t head = roundUp(address, kHugePage) - address;
  uint8_t* start = static_cast<uint8_t*>(mapped) + head;
  if (head != 0) munmap(mapped, head);
  munmap(start + length, slack - head);
  adviseHugePages(start, length);
  return start;
}
#endif

void* allocate(size_t bytes) {
#ifdef DQ_MAP_PAGES
  if (bytes >= kLargeBlock) return mapPages(bytes);
#endif
  return operator new(bytes, kCacheLine, std::nothrow);
}

void release(void* data, [[maybe_unused]] size_t bytes) {
#ifdef DQ_MAP_PAGES
  if (bytes >= kLargeBlock) {
    munmap(data, wholePages(bytes));
    return;
  }
#endif
  operator delete(data, kCacheLine);
}

struct Block {
  void* data = nullptr;
  size_t bytes = 0;
};

// The most recently freed scratch blocks, oldest first.
class BlockCache {
 public:
  static constexpr size_t kMaxBytes = 64 << 20;

  // Never destroyed: pool threads may still be running when the process exits.
  static BlockCache& instance() {
    static auto* cache = new BlockCache;
    return *cache;
  }

  Block take(size_t bytes) {
    const std::lock_guard lock(mutex_);
    for (size_t index = count_; index-- > 0;) {
      if (blocks_[index].bytes >= bytes && blocks_[index].bytes / 2 <= bytes) return remove(index);
    }
    return {};
  }

  void give(Block block) {
    const std::lock_guard lock(mutex_);
    while (count_ == blocks_.size() || bytes_ + block.bytes > kMaxBytes) {
      const Block oldest = remove(0);
      release(oldest.data, oldest.bytes);
    }
    blocks_[count_++] = block;
    bytes_ += block.bytes;
  }

 private:
  Block remove(size_t index) {
    const Block block = blocks_[index];
    std::copy(blocks_.data() + index + 1, blocks_.data() + count_, blocks_.data() + index);
    --count_;
    bytes_ -= block.bytes;
    return block;
  }

  std::mutex mutex_;
  std::array<Block, 128> blocks_;
  size_t count_ = 0;
  size_t bytes_ = 0;
};

}  // namespace

Buffer::Buffer(size_t bytes) : data_(allocate(bytes)), capacity_(bytes) {
  if (data_ == nullptr) fail(code::kOutOfMemory, "could not allocate ", bytes, " bytes");
}

Buffer Buffer::scratch(size_t bytes) {
  if (bytes < kLargeBlock || bytes > BlockCache::kMaxBytes) return Buffer(bytes);
  Buffer buffer;
  if (const Block block = BlockCache::instance().take(bytes); block.data != nullptr) {
    buffer.data_ = block.data;
    buffer.capacity_ = block.bytes;
  } else {
    buffer = Buffer(bytes);
  }
  buffer.recycled_ = true;
  return buffer;
}

Buffer::~Buffer() {
  if (recycled_) {
    BlockCache::instance().give({data_, capacity_});
  } else if (data_ != nullptr) {
    release(data_, capacity_);
  }
}

void adviseHugePages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#ifdef DQ_MAP_PAGES
  const auto address = reinterpret_cast<uintptr_t>(data);
  const uintptr_t start = roundUp(address, kHugePage);
  const uintptr_t end = (address + bytes) / kHugePage * kHugePage;
  if (start < end) madvise(reinterpret_cast<void*>(start), end - start, MADV_HUGEPAGE);
#endif
}

}  // namespace dq
