#pragma once

#include <atomic>
#include <cstddef>

#include "core/error.h"

namespace dq {

// Lets another thread cancel a running call and read how far it is.
class Control {
 public:
  void cancel() { cancelled_.store(true, std::memory_order_relaxed); }
  void throwIfCancelled() const {
    if (cancelled_.load(std::memory_order_relaxed)) fail(code::kAborted, "the operation was aborted");
  }

  void expect(size_t steps) { total_.store(steps, std::memory_order_relaxed); }
  void advance(size_t steps) { done_.fetch_add(steps, std::memory_order_relaxed); }
  double fractionDone() const {
    const size_t total = total_.load(std::memory_order_relaxed);
    return total == 0 ? 0 : static_cast<double>(done_.load(std::memory_order_relaxed)) / static_cast<double>(total);
  }

 private:
  std::atomic<bool> cancelled_{false};
  std::atomic<size_t> done_{0};
  std::atomic<size_t> total_{0};
};

}  // namespace dq
