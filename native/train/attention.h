#pragma once

#include <array>

#include "cpu/context.h"
#include "ops/attention.h"
#include "train/rounding.h"

namespace dq::train {

struct AttentionBackward {
  // It has no cache, and its `out` holds the gradient of the result.
  Attention attention{};
  // The gradients of the queries, keys and values, to add to. Each is laid out as its operand is.
  std::array<float*, 3> gradients{};
  // If the probabilities were rounded: a grid for each sequence, and room for its gradient from each head.
  FixedGrids probabilities;
  AffineGrid* gridGradients = nullptr;
};

// It works the scores out again, a few queries at a time, so its memory grows only with the tokens.
void attentionBackward(const cpu::Context& context, const AttentionBackward& problem);

}  // namespace dq::train
