#pragma once

#include "cpu/context.h"

namespace dq::cpu {

struct MachineLimits {
  double intOpsPerSecond;
  double floatOpsPerSecond;
  double bytesPerSecond;
};

// The best rates seen on all of the pool's threads in about a second: plain int8 dot products, f32
// multiply-adds, and reads of a block too large for the caches.
MachineLimits measureLimits(const Context& context);

}  // namespace dq::cpu
