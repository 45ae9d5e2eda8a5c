// The stages of a Hadamard transform that need no memory: within a thread, and across a warp.
#pragma once

#include "cuda/kernels/basics.cuh"

namespace dq::cuda {

template <uint32_t Radix>
DQ_DEVICE void butterflies(Floats<Radix>& values) {
#pragma unroll
  for (uint32_t distance = 1; distance < Radix; distance *= 2) {
    unroll<Radix>([&](uint32_t low) {
      if ((low & distance) != 0) return;
      const float sum = values[low] + values[low + distance];
      values[low + distance] = values[low] - values[low + distance];
      values[low] = sum;
    });
  }
}

// Each lane has a quad. Over blocks of `size` channels, which is 64 or else at least the warp's.
DQ_DEVICE void hadamardInWarp(Quad& quad, uint32_t size) {
  static_assert(2 * kMinBlockSize == kWarpChannels);
  butterflies(quad);
#pragma unroll
  for (uint32_t distance = 1; distance < kWarp; distance *= 2) {
    if (4 * distance >= kMinBlockSize && size == kMinBlockSize) break;
    const float sign = (laneIndex() & distance) == 0 ? 1 : -1;
    unroll<4>([&](uint32_t index) {
      quad[index] = fmaf(quad[index], sign, __shfl_xor_sync(kAllLanes, quad[index], distance));
    });
  }
}

}  // namespace dq::cuda
