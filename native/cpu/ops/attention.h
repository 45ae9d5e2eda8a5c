#pragma once

#include <cstddef>

#include "cpu/context.h"

namespace dq::cpu {

// The keys and values of one sequence in one block. The memory is the caller's, and starts as zeros.
struct KvCache {
  size_t heads = 0;
  size_t headWidth = 0;
  size_t capacity = 0;  // in tokens
  float* data = nullptr;

  size_t paddedCapacity() const { return roundUp(capacity, kPanelRows); }
  size_t paddedHeadWidth() const { return roundUp(headWidth, kColumnMultiple); }
  size_t floats() const { return 2 * heads * paddedCapacity() * paddedHeadWidth(); }
};

// Causal attention for `count` tokens that follow the `past` ones in the cache, to which it adds them.
// `qkv` is [count][3][heads][headWidth], and `out` is [count][heads][headWidth]. Scores are multiplied by `scale`.
void attend(const Context& context, const KvCache& cache, size_t past, const float* qkv, size_t count, float scale,
            float* out);

// Attention in which every token sees all of its own sequence. The arrays are [sequences][tokens][heads][headWidth].
struct FullAttention {
  size_t sequences = 0;
  KvCache shape;  // its capacity is the tokens of a sequence, and it has no data
  float scale = 0;
  const float* queries = nullptr;
  const float* keys = nullptr;
  const float* values = nullptr;
  float* out = nullptr;
};

void attend(const Context& context, const FullAttention& attention);

// For each row of logits[count][classes], the log of the softmax at its target.
void logProbabilities(const Context& context, const float* logits, size_t count, size_t classes,
                      const uint32_t* targets, double* out);

}  // namespace dq::cpu
