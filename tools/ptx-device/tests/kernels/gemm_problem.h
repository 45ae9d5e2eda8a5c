// What the CUTLASS test and its kernels share.
#pragma once

#include <cstdint>

namespace dq::device::test {

struct GemmProblem {
  uint64_t a, b, result;
  int m, n, k;
};

struct GemmPlan {
  alignas(16) unsigned char parameters[1024];
  unsigned sharedBytes;
};

}  // namespace dq::device::test
