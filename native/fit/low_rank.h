// A truncated singular value decomposition, by subspace iteration.
#pragma once

#include <cstdint>

#include "cpu/context.h"

namespace dq::fit {

struct LowRankProblem {
  Matrix weight;                        // finite
  const float* columnScales = nullptr;  // what each column counts for; or none
  size_t rank = 0;                      // at most the shorter side
  uint32_t seed = 0;
  // [basisRows][weight.rows], with rank <= basisRows <= the shorter side. Zeros, or what the call for a similar
  // matrix left here, which makes this one faster. The extra rows speed up convergence.
  float* basis = nullptr;
  size_t basisRows = 0;
};

// Writes up[weight.rows][rank] and down[rank][weight.columns], in bf16, to minimise |(weight - up * down) *
// columnScales|.
void fitLowRank(const cpu::Context& context, const LowRankProblem& problem, uint16_t* down, uint16_t* up);

}  // namespace dq::fit
