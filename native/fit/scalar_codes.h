// Rounds rotated weight rows to scalar codes.
#pragma once

#include <span>

#include "core/layer_spec.h"
#include "cpu/context.h"

namespace dq::fit {

// How a row or group gets its scale, and a value its code.
struct ScalarGrid {
  // With the spec's level table: the row is normalised, and a code is the number of boundaries below the
  // value. Level 1 stands for `step` times the row's norm.
  std::span<const float> boundaries;
  double step = 0;
  // Scale each row so that it keeps its length along its own direction.
  bool unbiased = false;
};

// Laid out like the description's tensors. Without a level table, `zeros` selects a grid with zero points.
struct ScalarCodes {
  uint8_t* codes;
  DType scaleType;  // f32 or bf16
  void* scales;
  uint8_t* zeros;
};

// Returns |W - quantized W| / |W|, in the rotated basis. Throws DQ_NON_FINITE, naming the first bad element.
double fitScalarCodes(const cpu::Context& context, const Matrix& weight, const LayerSpec& spec, const ScalarGrid& grid,
                      const ScalarCodes& out);

}  // namespace dq::fit
