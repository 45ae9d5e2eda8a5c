#include "cuda/half_parts.h"

#include <atomic>

#include "formats/block_floats.h"

namespace dq::cuda {

ScaledRows::ScaledRows(const Workers& workers, const Matrix& matrix, bool transposed)
    : matrix_(matrix),
      transposed_(transposed),
      columns_(transposed ? matrix.rows : matrix.columns),
      units_(transposed ? matrix.columns : matrix.rows) {
  // A unit is later divided by kHalfRange twice, and must stay above zero.
  constexpr float kLeastUnit = 0x1p-120f;
  std::atomic<bool> needsLowPart{false};
  workers.forRanges(units_.size(), kPanelRows, [&](size_t begin, size_t end) {
    for (size_t row = begin; row < end; ++row) {
      float largest = 0;
      for (size_t column = 0; column < columns_; ++column) largest = std::max(largest, std::abs(stored(row, column)));
      units_[row] = largest == 0 ? 0 : std::max(floorToPowerOfTwo(largest), kLeastUnit);
      for (size_t column = 0; matrix.dtype == DType::F32 && !needsLowPart && column < columns_; ++column) {
        if (f16ToFloat(floatToF16(at(row, column))) != at(row, column)) needsLowPart = true;
      }
    }
  });
  if (needsLowPart) parts_ = 2;
}

}  // namespace dq::cuda
