#pragma once

#include <cstdint>

#include "core/call.h"

namespace dq {

// A layer norm or RMS norm that no layer's prologue holds, such as that of each head. `out` may be the input.
struct RowNorm {
  uint32_t rows;
  uint32_t width;
  Norm kind;
  double epsilon;
  DType weightType;
  DType biasType;
  const void* weight;  // optional, like the bias
  const void* bias;
  const float* input;
  float* out;
};

}  // namespace dq
