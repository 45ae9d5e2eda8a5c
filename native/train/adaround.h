// AdaRound: each weight lies a learned share of the way from the level below it to the one above.
#pragma once

#include "cpu/context.h"
#include "formats/layer_spec.h"

namespace dq::train {

// Dense matrices, in the basis of the codes and with padded rows.
struct SoftWeights {
  size_t count = 0;
  float* lower = nullptr;
  float* gaps = nullptr;  // to the next level; 0 for a weight beyond the grid
  float* logits = nullptr;
};

// For scalar codes. The shares start where they give the weights back.
void bracketWeights(const cpu::Context& context, const WeightSpec& spec, const float* weights, const SoftWeights& out);

// If `hard`, each share is 0 or 1.
void softenWeights(const cpu::Context& context, const SoftWeights& soft, bool hard, float* out);

// Turns the weights' gradient into the logits', and adds that of penalty * sum(1 - |2 share - 1|^power).
void softeningBackward(const cpu::Context& context, const SoftWeights& soft, float penalty, float power,
                       float* gradient);

}  // namespace dq::train
