// Picks the next tokens where their logits lie. A block takes each row, and finds its cutoffs by bisection.
#pragma once

#include "cuda/kernels/logits.cuh"

namespace dq::cuda {

// The sum of term(weight) over the row, the same in every thread.
template <class Term>
DQ_DEVICE float sumOverRow(const float* weights, uint32_t classes, const Term& term) {
  __shared__ float slots[kOpWarps];
  float sum = 0;
  for (uint32_t id = threadIdx.x; id < classes; id += kOpThreads) sum += term(weights[id]);
  sum = acrossBlock(sum, kOpThreads, slots, [](float a, float b) { return a + b; });
  __syncthreads();
  return sum;
}

// The largest weight for which the terms of those that reach it add up to `wanted`. Positive floats order as their
// bits.
template <class Term>
DQ_DEVICE float cutoffFor(const float* weights, uint32_t classes, float wanted, const Term& term) {
  uint32_t bits = 0;
#pragma unroll 1
  for (uint32_t bit = 1u << 29; bit > 0; bit >>= 1) {
    const float tried = __uint_as_float(bits | bit);
    const float sum = sumOverRow(weights, classes, [&](float weight) { return weight >= tried ? term(weight) : 0.0f; });
    if (tried <= 1 && sum >= wanted) bits |= bit;
  }
  return __uint_as_float(bits);
}

// Each thread adds up one run of ids, and the first thread walks over those sums and then into one run.
DQ_DEVICE void drawAmong(const float* weights, uint32_t classes, float least, float uniform, uint32_t* out) {
  __shared__ float sums[kOpThreads];
  const uint32_t length = (classes + kOpThreads - 1) / kOpThreads;
  const auto keptAt = [&](uint32_t id) { return id < classes && weights[id] >= least ? weights[id] : 0.0f; };
  float own = 0;
  for (uint32_t id = threadIdx.x * length; id < (threadIdx.x + 1) * length; ++id) own += keptAt(id);
  sums[threadIdx.x] = own;
  __syncthreads();
  if (threadIdx.x > 0) return;
  float left = 0;
  // Unrolled, the two loops would hold all the sums in registers, and spill.
#pragma unroll 1
  for (uint32_t run = 0; run < kOpThreads; ++run) left += sums[run];
  left *= uniform;
  // Finds the part in which `left` lies, and leaves it as the place within that. Rounding may put it past the last.
  const auto walk = [&](uint32_t first, uint32_t count, const auto& partAt) {
    uint32_t found = first;
    float rest = left;
#pragma unroll 1
    for (uint32_t index = first; index < first + count && rest >= 0; ++index) {
      if (partAt(index) == 0) continue;
      found = index;
      left = rest;
      rest -= partAt(index);
    }
    return found;
  };
  *out = walk(length * walk(0, kOpThreads, [&](uint32_t run) { return sums[run]; }), length, keptAt);
}

DQ_DEVICE void drawToken(const TokenDraw& op) {
  __shared__ uint32_t slots[kOpWarps];
  const DrawSettings settings = op.settingsOf(blockIdx.x);
  const uint32_t classes = op.classes;
  float* row = op.logits + uint64_t{blockIdx.x} * classes;
  uint32_t* out = op.out + blockIdx.x;
  for (uint32_t index = threadIdx.x; index < settings.seenCount; index += kOpThreads) {
    const uint32_t id = op.words[settings.firstSeen + index];
    if (id < classes) row[id] = settings.penalized(row[id]);
  }
  __syncthreads();
  if (sumOverRow(row, classes, [](float logit) { return magnitudeBits(logit) < kInfinityBits ? 0.0f : 1.0f; }) > 0) {
    if (threadIdx.x == 0) *out = TokenDraw::kNoToken;
    return;
  }
  const float largest = largestLogit(row, classes);
  if (settings.temperature == 0) {
    uint32_t best = UINT32_MAX;
    for (uint32_t id = threadIdx.x; id < classes; id += kOpThreads) {
      if (row[id] == largest) best = min(best, id);
    }
    best = acrossBlock(best, kOpThreads, slots, [](uint32_t a, uint32_t b) { return min(a, b); });
    if (threadIdx.x == 0) *out = best;
    return;
  }

  for (uint32_t id = threadIdx.x; id < classes; id += kOpThreads)
    row[id] = expf((row[id] - largest) / settings.temperature);
  __syncthreads();
  float least = 0;
  if (settings.topK > 0) least = cutoffFor(row, classes, static_cast<float>(settings.topK), [](float) { return 1.0f; });
  if (settings.topP < 1) {
    const float total = sumOverRow(row, classes, [&](float weight) { return weight >= least ? weight : 0.0f; });
    least = fmaxf(least, cutoffFor(row, classes, settings.topP * total, [](float weight) { return weight; }));
  }
  drawAmong(row, classes, fmaxf(least, settings.minP), settings.uniform, out);
}

}  // namespace dq::cuda
