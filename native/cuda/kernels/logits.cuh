// Scoring logits where they lie, so that only the results cross the bus. A block takes each token.
#pragma once

#include "cuda/kernels/basics.cuh"

namespace dq::cuda {

inline constexpr uint32_t kOpWarps = kOpThreads / kWarp;

DQ_DEVICE float largestLogit(const float* row, uint32_t classes) {
  __shared__ float slots[kOpWarps];
  float largest = -INFINITY;
  for (uint32_t index = threadIdx.x; index < classes; index += kOpThreads) largest = fmaxf(largest, row[index]);
  return acrossBlock(largest, kOpThreads, slots, [](float a, float b) { return fmaxf(a, b); });
}

DQ_DEVICE void logProbability(const LogitParams& params) {
  __shared__ float slots[kOpWarps];
  const float* row = params.logits + uint64_t{blockIdx.x} * params.classes;
  const float largest = largestLogit(row, params.classes);
  float total = 0;
  for (uint32_t index = threadIdx.x; index < params.classes; index += kOpThreads) total += expf(row[index] - largest);
  total = sumInBlock(total, kOpThreads, slots);
  if (threadIdx.x == 0) params.out[blockIdx.x] = double{row[params.targets[blockIdx.x]]} - largest - logf(total);
}

}  // namespace dq::cuda
