// Quantizers in float, for learning a transform. The rounding passes gradients straight through, but the step does not:
// only through it does a transform see that a narrower range means less noise.
#pragma once

#include "cpu/context.h"
#include "ops/coded_attention.h"

namespace dq::train {

// It spans each group's range, or without zero points its largest magnitude.
struct Grid {
  size_t levels = 0;
  size_t groupSize = 0;
  bool zeroPoints = false;
  // If given, the learned steps: each row's, as a share of its root mean square. The grid is then symmetric, and clips.
  const float* shares = nullptr;
};

void roundToGrid(const cpu::Context& context, const Grid& grid, const Matrix& values, float* out);

// Turns the result's gradient into that of the values, and writes that of the shares unless it is null.
void roundingBackward(const cpu::Context& context, const Grid& grid, const Matrix& values, float* gradient,
                      float* shareGradient);

// Grids that are fixed but learned, as in LSQ. Each serves an equal run of the values.
struct FixedGrids {
  std::span<const AffineGrid> grids;
  int32_t top = 0;
};

// Rounds the values in place. Given the gradient of that result, it also turns it into the values', and returns the
// grid's.
AffineGrid throughGrid(AffineGrid grid, int32_t top, size_t count, float* values, float* gradient);

// The same on all threads. `gridGradients` is written with `gradient`.
void throughGrids(const cpu::Context& context, const FixedGrids& fixed, size_t count, float* values, float* gradient,
                  AffineGrid* gridGradients);

}  // namespace dq::train
