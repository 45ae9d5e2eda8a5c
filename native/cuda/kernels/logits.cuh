// Scoring logits where they lie, so that only the results cross the bus. A block takes each token.
#pragma once

#include "cuda/kernels/basics.cuh"

namespace dq::cuda {

inline constexpr uint32_t kOpWarps = kOpThreads / kWarp;

DQ_DEVICE float largestLogit(const float* row, uint32_t classes) {
  __shared__ float slots[kOpWarps];
  float largest = -INFINITY;
  for (uint32_t index = threadIdx.x; index < classes; index += kOpThreads) largest = fmaxf(largest, row[index]);
  return acrossBlock<kOpThreads>(largest, slots, [](float a, float b) { return fmaxf(a, b); });
}

DQ_DEVICE void logProbability(const LogitParams& params) {
  __shared__ float slots[kOpWarps];
  const float* row = params.logits + uint64_t{blockIdx.x} * params.classes;
  const float largest = largestLogit(row, params.classes);
  float total = 0;
  for (uint32_t index = threadIdx.x; index < params.classes; index += kOpThreads) total += expf(row[index] - largest);
  total = acrossBlock<kOpThreads>(total, slots, [](float a, float b) { return a + b; });
  if (threadIdx.x == 0)
    static_cast<double*>(params.out)[blockIdx.x] = double{row[params.targets[blockIdx.x]]} - largest - logf(total);
}

// The first of equals, and 0 if all are NaN.
DQ_DEVICE void findLargest(const LogitParams& params) {
  __shared__ uint32_t slots[kOpWarps];
  const float* row = params.logits + uint64_t{blockIdx.x} * params.classes;
  const float largest = largestLogit(row, params.classes);
  uint32_t best = UINT32_MAX;
  for (uint32_t index = threadIdx.x; index < params.classes; index += kOpThreads) {
    if (row[index] == largest) best = min(best, index);
  }
  best = acrossBlock<kOpThreads>(best, slots, [](uint32_t a, uint32_t b) { return min(a, b); });
  if (threadIdx.x == 0) static_cast<uint32_t*>(params.out)[blockIdx.x] = best == UINT32_MAX ? 0 : best;
}

}  // namespace dq::cuda
