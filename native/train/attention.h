#pragma once

#include <array>

#include "cpu/context.h"
#include "train/rounding.h"

namespace dq::train {

struct AttentionBackward {
  size_t sequences = 0;
  size_t tokens = 0;  // of each
  size_t heads = 0;
  size_t headWidth = 0;
  float scale = 0;
  bool causal = false;
  // Queries, keys and values, and the gradients to add to. Each is [sequences][tokens], with rows `stride` apart.
  std::array<const float*, 3> inputs{};
  std::array<float*, 3> gradients{};
  size_t stride = 0;
  const float* resultGradient = nullptr;  // [sequences][tokens][heads][headWidth]
  // If the shares were rounded: a grid for each sequence, and room for its gradient from each head.
  FixedGrids shares;
  AffineGrid* gridGradients = nullptr;
};

// It works the scores out again, a few queries at a time, so its memory grows only with the tokens.
void attendBackward(const cpu::Context& context, const AttentionBackward& problem);

}  // namespace dq::train
