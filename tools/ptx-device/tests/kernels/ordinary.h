// What the tests of compiled code and their kernels share.
#pragma once

#include <cstdint>

#ifdef __CUDACC__
#define DQ_SHARED_CODE __host__ __device__
#else
#define DQ_SHARED_CODE
#endif

namespace dq::device::test {

constexpr int kMathsResults = 8;

struct SpacesParameters {
  uint64_t out;
  int words[8];
};

// Sends every lane its own way through loops, a switch and an unlikely branch.
DQ_SHARED_CODE inline unsigned wander(unsigned value) {
  for (unsigned steps = value % 13; steps > 0; --steps) {
    switch (value % 9) {
      case 0:
        value = value / 7 + 1;
        break;
      case 1:
        value = value * 2654435761u;
        break;
      case 2:
        value = value >> 5 | value << 27;
        break;
      case 3:
        value = unsigned(int(value) % 1000) - steps;
        break;
      case 4:
        value = unsigned(uint64_t{value} * value / (steps + 2) >> 9);
        break;
      case 5:
        value = unsigned(short(value) * int8_t(value >> 16));
        break;
      case 6:
        while (value % 5 && value > 9) value = value / 3 + 1;
        break;
      case 7:
        value ^= 0x5bd1e995;
        continue;
      default:
        if (value & 64) return value;
    }
    if (__builtin_expect(value % 31 == 0, 0)) value += value / (steps + 1);
  }
  return value;
}

}  // namespace dq::device::test
