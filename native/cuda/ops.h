// What a model needs between its layers, which already hold its norms, activation functions and residuals.
// All pointers are device addresses.
#pragma once

#include "core/numbers.h"
#include "cpu/ops/attention.h"
#include "cuda/work.h"
#include "ops/coded_attention.h"
#include "ops/group_norm.h"
#include "ops/rearrangement.h"
#include "ops/sampler_step.h"

namespace dq::cuda {

// As cpu::attend(). The cache needs no initial value.
void attend(Work& work, const cpu::KvCache& cache, size_t past, const float* qkv, size_t count, float scale,
            float* out);

// These six as on the CPU.
void attend(Work& work, const cpu::FullAttention& attention);
void attend(Work& work, const CodedAttention& attention);
void normalise(Work& work, const GroupNorm& norm);
void takeStep(Work& work, const SamplerStep& step);
void rearrange(Work& work, const Rearrangement& view);
void activate(Work& work, Activation activation, float* values, size_t count);

// out[i] = tokenTable[ids[i]] + positionTable[past + i]
void embed(Work& work, const Matrix& tokenTable, const Matrix& positionTable, const uint32_t* ids, size_t past,
           size_t count, float* out);

// For each row of f32 logits, the log of the softmax at its target.
void logProbabilities(Work& work, const Matrix& logits, const uint32_t* targets, double* out);

// For each row of f32 logits, the index of the largest.
void likeliest(Work& work, const Matrix& logits, uint32_t* out);

}  // namespace dq::cuda
