#pragma once

#include <cstdint>

#include "core/call.h"

namespace dq {

// out = activation(input) * factor + addend. `out` may be any one of the others.
struct Elementwise {
  uint32_t count;
  Activation activation;
  DType inputType;
  DType outType;
  const void* input;
  const float* factor;  // optional, like the addend
  const float* addend;
  void* out;
};

}  // namespace dq
