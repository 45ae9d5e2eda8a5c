// These add the kernels of an operation to some work. All pointers are device addresses.
#pragma once

#include "core/numbers.h"
#include "cuda/attention_layout.h"
#include "cuda/work.h"
#include "ops/ops.h"

namespace dq::cuda {

void run(Work& work, const Attention& op);
void run(Work& work, const CodedAttention& op);
void run(Work& work, const Elementwise& op);
void run(Work& work, const GroupNorm& op);
void run(Work& work, const Rearrangement& op);
void run(Work& work, const Rope& op);
void run(Work& work, const RowNorm& op);
void run(Work& work, const SamplerStep& op);
void run(Work& work, const TokenDraw& op);

std::string flashKernelName(HeadLayout layout);

// For each row of f32 logits, the log of the softmax at its target.
void logProbabilities(Work& work, const Matrix& logits, const uint32_t* targets, double* out);

}  // namespace dq::cuda
