#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <vector>

namespace dq {

// Deals tasks out in one run for each thread. A thread thus gets the same part of one stage after another, and finds
// its data in its own caches. One that has finished takes the later half of what another has left.
class TaskShares {
 public:
  explicit TaskShares(size_t threads) : shares_(threads) {}

  // Among the first `threads`, while none is taking tasks.
  void deal(uint32_t count, size_t threads) {
    threads_ = threads;
    const auto startOf = [&](uint64_t thread) { return (count * thread + threads - 1) / threads; };
    for (size_t thread = 0; thread < threads; ++thread)
      shares_[thread].left.store(pack(startOf(thread), startOf(thread + 1)), std::memory_order_relaxed);
  }

  // Each task is given once. None means that every task left is in the share of a thread that is still taking.
  std::optional<size_t> take(size_t thread) {
    std::atomic<uint64_t>& own = shares_[thread].left;
    for (uint64_t left = own.load(std::memory_order_relaxed); beginOf(left) < endOf(left);) {
      if (own.compare_exchange_weak(left, left + 1, std::memory_order_relaxed)) return beginOf(left);
    }
    for (size_t step = 1; step < threads_; ++step) {
      std::atomic<uint64_t>& other = shares_[(thread + step) % threads_].left;
      for (uint64_t left = other.load(std::memory_order_relaxed); beginOf(left) < endOf(left);) {
        const uint64_t middle = (beginOf(left) + endOf(left)) / 2;
        if (!other.compare_exchange_weak(left, pack(beginOf(left), middle), std::memory_order_relaxed)) continue;
        own.store(pack(middle + 1, endOf(left)), std::memory_order_relaxed);
        return middle;
      }
    }
    return std::nullopt;
  }

 private:
  // Both ends in one word, so that the owner and a taker cannot both get the last task.
  struct alignas(64) Share {
    std::atomic<uint64_t> left{0};
  };

  static uint64_t pack(uint64_t begin, uint64_t end) { return begin | end << 32; }
  static uint64_t beginOf(uint64_t left) { return left & UINT32_MAX; }
  static uint64_t endOf(uint64_t left) { return left >> 32; }

  std::vector<Share> shares_;
  size_t threads_ = 0;
};

}  // namespace dq
