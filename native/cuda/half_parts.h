// Float matrices for the f16 tensor cores. A power of two brings each row or column into f16's range, and f32 values
// are split into a high and a low part, which keeps 23 bits.
#pragma once

#include <cmath>
#include <vector>

#include "core/buffer.h"
#include "core/workers.h"
#include "cuda/layout.h"

namespace dq::cuda {

// A matrix, or its transpose, with each row scaled to below 2 * kHalfRange. It reads as zero past its edges.
class ScaledRows {
 public:
  ScaledRows(const Workers& workers, const Matrix& matrix, bool transposed);

  // What a row was divided by, besides 1 / kHalfRange; 0 for a row of zeros.
  float unit(size_t row) const { return row < units_.size() ? units_[row] : 0; }
  uint32_t parts() const { return parts_; }

  float at(size_t row, size_t column) const {
    return unit(row) == 0 || column >= columns_ ? 0 : stored(row, column) / units_[row] * kHalfRange;
  }

 private:
  float stored(size_t row, size_t column) const {
    return floatAt(matrix_.dtype, matrix_.data,
                   transposed_ ? column * matrix_.columns + row : row * matrix_.columns + column);
  }

  Matrix matrix_;
  bool transposed_;
  size_t columns_;
  std::vector<float> units_;
  uint32_t parts_ = 1;
};

// One f16 of an operand: element `element` of word `word` in the 16 bytes that lane 4g + t loads from a line.
struct Fragment {
  uint32_t line;
  uint32_t g;
  uint32_t t;
  uint32_t word;
  uint32_t element;
};

// Writes `parts` times `lines` lines, of the values that valueAt(Fragment) gives.
template <class ValueAt>
void packHalves(uint32_t lines, uint32_t parts, uint8_t* out, const ValueAt& valueAt) {
  auto* halves = reinterpret_cast<uint16_t*>(out);
  const uint32_t count = lines * kLineBytes / 2;
  for (uint32_t index = 0; index < count; ++index) {
    const float value = valueAt(Fragment{index / 256, index / 32 % 8, index / 8 % 4, index / 2 % 4, index % 2});
    halves[index] = floatToF16(value);
    if (parts == 2) halves[count + index] = floatToF16(value - f16ToFloat(halves[index]));
  }
}

}  // namespace dq::cuda
