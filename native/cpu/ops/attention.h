#pragma once

#include "cpu/kernels.h"
#include "ops/attention.h"

namespace dq::cpu {

// One query's products with `padded` keys from `firstKey` on. Both numbers are multiples of kWidthMultiple.
struct ScoreRow {
  uint32_t sequence;
  uint32_t head;
  uint32_t query;
  KeyRange seen;
  size_t firstKey;
  size_t padded;
  float* scores;
};

// Turns the row into the numerators of its softmax, and returns their sum. That is 0 if the query sees no key.
float exponentiateScores(const Kernels& kernels, const Attention& attention, const ScoreRow& row);

}  // namespace dq::cpu
