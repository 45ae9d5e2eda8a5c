// Picks the next tokens where their logits lie. Several blocks look for a row's largest, and the last of them draws.
#pragma once

#include "cuda/kernels/arrivals.cuh"

namespace dq::cuda {

inline constexpr uint32_t kDrawWarps = kDrawThreads / kWarp;

// A thread's share of a row's weights, in 32 runs. It forgets the runs that a cutoff has left nothing of, so the later
// passes of a bisection read next to nothing.
class KeptWeights {
 public:
  DQ_DEVICE KeptWeights(const float* weights, uint32_t classes)
      : weights_(weights),
        classes_(classes),
        runIds_((classes - 1) / (32 * kDrawThreads) * kDrawThreads + kDrawThreads) {}

  // The sum of term(weight) over the weights from `least` up, the same in every thread.
  template <class Term>
  DQ_DEVICE float sumFrom(float least, const Term& term) {
    __shared__ float slots[kDrawWarps];
    float sum = 0;
    reached_ = 0;
    for (uint32_t left = live_; left != 0; left &= left - 1) {
      const uint32_t run = __ffs(left) - 1;
#pragma unroll 4
      for (uint32_t id = run * runIds_ + threadIdx.x; id < min((run + 1) * runIds_, classes_); id += kDrawThreads) {
        const float weight = weights_[id];
        sum += weight >= least ? term(weight) : 0;
        reached_ |= uint32_t{weight >= least} << run;
      }
    }
    sum = sumInBlock(sum, kDrawThreads, slots);
    __syncthreads();
    return sum;
  }

  // The largest weight for which the terms of those that reach it add up to `wanted`. Positive floats order as their
  // bits.
  template <class Term>
  DQ_DEVICE float cutoffFor(float wanted, const Term& term) {
    uint32_t bits = 0;
#pragma unroll 1
    for (uint32_t bit = 1u << 29; bit > 0; bit >>= 1) {
      const float tried = __uint_as_float(bits | bit);
      if (tried > 1 || !(sumFrom(tried, term) >= wanted)) continue;
      bits |= bit;
      live_ = reached_;
    }
    return __uint_as_float(bits);
  }

 private:
  const float* weights_;
  uint32_t classes_;
  uint32_t runIds_;
  uint32_t live_ = UINT32_MAX;
  uint32_t reached_ = 0;
};

// Each thread adds up one run of ids, and the first thread walks over those sums and then into one run.
DQ_DEVICE void drawAmong(const float* weights, uint32_t classes, float least, float uniform, uint32_t* out) {
  __shared__ float sums[kDrawThreads];
  const uint32_t length = (classes + kDrawThreads - 1) / kDrawThreads;
  const auto keptAt = [&](uint32_t id) { return id < classes && weights[id] >= least ? weights[id] : 0.0f; };
  float own = 0;
  for (uint32_t id = threadIdx.x * length; id < (threadIdx.x + 1) * length; ++id) own += keptAt(id);
  sums[threadIdx.x] = own;
  __syncthreads();
  if (threadIdx.x > 0) return;
  float left = 0;
  // Unrolled, the two loops would hold all the sums in registers, and spill.
#pragma unroll 1
  for (uint32_t run = 0; run < kDrawThreads; ++run) left += sums[run];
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
  *out = walk(length * walk(0, kDrawThreads, [&](uint32_t run) { return sums[run]; }), length, keptAt);
}

// The largest logit of all threads, and of equals the first.
DQ_DEVICE Candidate bestInBlock(Candidate own, float* logits, uint32_t* ids) {
  const float logit = acrossBlock(own.logit, kDrawThreads, logits, [](float a, float b) { return fmaxf(a, b); });
  const uint32_t id = own.logit == logit ? own.id : UINT32_MAX;
  return {logit, acrossBlock(id, kDrawThreads, ids, [](uint32_t a, uint32_t b) { return min(a, b); })};
}

DQ_DEVICE void drawToken(const DrawParams& params) {
  __shared__ float logitSlots[2][kDrawWarps];
  __shared__ uint32_t idSlots[2][kDrawWarps];
  const TokenDraw& op = params.draw;
  const uint32_t index = blockIdx.x / params.slices;
  const DrawSettings settings = op.settingsOf(index);
  const uint32_t classes = op.classes;
  float* row = op.logits + uint64_t{index} * classes;
  uint32_t* out = op.out + index;
  const uint32_t length = (classes - 1) / params.slices + 1;
  const uint32_t begin = blockIdx.x % params.slices * length;
  const uint32_t end = min(begin + length, classes);
  for (uint32_t seen = threadIdx.x; seen < settings.seenCount; seen += kDrawThreads) {
    const uint32_t id = op.words[settings.firstSeen + seen];
    if (id >= begin && id < end) row[id] = settings.penalized(row[id]);
  }
  __syncthreads();
  // Any logit that is not finite counts as Infinity, and so is found.
  Candidate best{-INFINITY, UINT32_MAX};
#pragma unroll 4
  for (uint32_t id = begin + threadIdx.x; id < end; id += kDrawThreads) {
    const float logit = magnitudeBits(row[id]) < kInfinityBits ? row[id] : INFINITY;
    if (logit > best.logit) best = {logit, id};
  }
  best = bestInBlock(best, logitSlots[0], idSlots[0]);
  if (params.slices > 1) {
    if (threadIdx.x == 0) params.candidates[blockIdx.x] = best;
    if (!blockArrivesLast(params.arrivals + index, params.slices)) return;
    best =
        bestInBlock(params.candidates[index * params.slices + threadIdx.x % params.slices], logitSlots[1], idSlots[1]);
  }
  if (best.logit == INFINITY || settings.temperature == 0) {
    if (threadIdx.x == 0) *out = best.logit == INFINITY ? TokenDraw::kNoToken : best.id;
    return;
  }

#pragma unroll 4
  for (uint32_t id = threadIdx.x; id < classes; id += kDrawThreads)
    row[id] = expf((row[id] - best.logit) / settings.temperature);
  __syncthreads();
  KeptWeights kept(row, classes);
  float least = 0;
  if (settings.topK > 0) least = kept.cutoffFor(static_cast<float>(settings.topK), [](float) { return 1.0f; });
  if (settings.topP < 1) {
    const auto itself = [](float weight) { return weight; };
    least = fmaxf(least, kept.cutoffFor(settings.topP * kept.sumFrom(least, itself), itself));
  }
  drawAmong(row, classes, fmaxf(least, settings.minP), settings.uniform, out);
}

}  // namespace dq::cuda
