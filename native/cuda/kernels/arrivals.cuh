// Blocks that share a result leave their parts in global memory, and the last to arrive adds them up in a fixed order.
// No block waits for another, and no bit depends on which one was last.
#pragma once

#include "cuda/kernels/basics.cuh"

namespace dq::cuda {

// The counter starts at zero, and wraps back to it for the next launch.
DQ_DEVICE bool arrivesLast(uint32_t* counter, uint32_t count) {
  __threadfence();
  const bool isLast = atomicInc(counter, count - 1) == count - 1;
  __threadfence();
  return isLast;
}

DQ_DEVICE bool warpArrivesLast(uint32_t* counter, uint32_t count) {
  __syncwarp();
  const bool isLast = laneIndex() == 0 && arrivesLast(counter, count);
  __syncwarp();
  return __any_sync(kAllLanes, isLast);
}

DQ_DEVICE bool blockArrivesLast(uint32_t* counter, uint32_t count) {
  __syncthreads();
  return __syncthreads_or(threadIdx.x == 0 && arrivesLast(counter, count));
}

}  // namespace dq::cuda
