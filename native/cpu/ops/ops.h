#pragma once

#include "cpu/context.h"
#include "ops/ops.h"

namespace dq::cpu {

void run(const Context& context, const Attention& op);
void run(const Context& context, const CodedAttention& op);
void run(const Context& context, const Elementwise& op);
void run(const Context& context, const GroupNorm& op);
void run(const Context& context, const Rearrangement& op);
void run(const Context& context, const Rope& op);
void run(const Context& context, const RowNorm& op);
void run(const Context& context, const SamplerStep& op);
void run(const Context& context, const TokenDraw& op);

// For each row of logits[count][classes], the log of the softmax at its target.
void logProbabilities(const Context& context, const float* logits, size_t count, size_t classes,
                      const uint32_t* targets, double* out);

}  // namespace dq::cpu
