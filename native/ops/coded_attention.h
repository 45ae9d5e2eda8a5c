// Attention whose two products are on integer codes.
#pragma once

#include <cmath>
#include <cstdint>

#include "core/everywhere.h"

namespace dq {

// Code c stands for offset + c * scale.
struct AffineGrid {
  float scale;
  float offset;

  DQ_EVERYWHERE static AffineGrid spanning(float least, float greatest, int32_t top) {
    return {(greatest - least) / static_cast<float>(top), least};
  }
  DQ_EVERYWHERE float inverse() const { return scale > 0x1p-120f ? 1 / scale : 0; }
};

// A row of bytes, each of which stands for centre + byte * scale. Bytes lie around zero, so few digits cancel.
struct CodedRow {
  float scale;
  float centre;
  int32_t sum;  // of its bytes
};

// The arrays are [sequences][tokens][heads][headWidth].
struct CodedAttention {
  enum Site : uint32_t { kQueries, kKeys, kValues, kProbabilities, kSites };
  static constexpr uint32_t kMaxDepth = 8192;

  uint32_t sequences;
  uint32_t tokens;
  uint32_t heads;
  uint32_t headWidth;
  float scale;
  int32_t top;  // the greatest code
  // [sequences][kSites]. Without them, a grid spans each query, key and row of probabilities, and each channel of the
  // values.
  const AffineGrid* grids;
  const float* inputs[3];
  float* out;

  DQ_EVERYWHERE int32_t half() const { return top / 2 + 1; }
  DQ_EVERYWHERE int32_t byteOf(float value, float offset, float inverse) const {
    // Comparisons, so that NaN gives a code too. Adding and taking away 1.5 * 2^23 rounds to even.
    const float place = (value - offset) * inverse;
    const float above = place > 0 ? place : 0;
    return static_cast<int32_t>((above < static_cast<float>(top) ? above : static_cast<float>(top)) + 0x1.8p23f -
                                0x1.8p23f) -
           half();
  }
  // `poison` is the sum of 0 times each value, which is NaN unless all are finite.
  DQ_EVERYWHERE CodedRow rowOf(AffineGrid grid, int32_t sum, float poison) const {
    return {grid.scale, grid.offset + static_cast<float>(half()) * grid.scale + poison, sum};
  }
};

DQ_EVERYWHERE float productOf(const CodedRow& a, const CodedRow& b, int32_t dot, uint32_t depth) {
  return a.scale * (b.scale * static_cast<float>(dot) + b.centre * static_cast<float>(a.sum)) +
         a.centre * (b.scale * static_cast<float>(b.sum) + b.centre * static_cast<float>(depth));
}

}  // namespace dq
