#pragma once

#include <cstdint>

#include "core/call.h"

namespace dq {

// out = activation(input) * factor + addend. `out` may be any one of the others.
struct Elementwise {
  uint32_t rows;
  uint32_t width;
  // From one row to the next, since these three may be columns of wider arrays.
  uint32_t inputStride;
  uint32_t factorStride;
  uint32_t outStride;
  Activation activation;
  DType inputType;
  DType factorType;  // f32 on the CPU
  DType outType;
  const void* input;
  const void* factor;  // optional, like the addend
  const float* addend;
  void* out;
};

}  // namespace dq
