#pragma once

#include <algorithm>
#include <cstddef>

#include "core/control.h"
#include "core/numbers.h"
#include "core/thread_pool.h"

namespace dq {

// The host's threads, and the means to cancel the call that runs on them.
struct Workers {
  ThreadPool& pool;
  Control& control;

  // Calls body(begin, end) over [0, count), in ranges of about `grain`, and checks for cancellation before each.
  template <class Body>
  void forRanges(size_t count, size_t grain, const Body& body) const {
    grain = std::max<size_t>(grain, 1);
    pool.run(divideUp(count, grain), [&](size_t task) {
      control.throwIfCancelled();
      body(task * grain, std::min(count, (task + 1) * grain));
    });
  }
};

}  // namespace dq
