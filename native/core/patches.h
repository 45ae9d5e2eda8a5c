// A convolution is a linear layer whose tokens are patches of images.
#pragma once

#include <cstdint>

#include "core/everywhere.h"

namespace dq {

// Images are [image][y][x][channel], with fewer than 2^31 pixels in all, and a patch is [tap's y][tap's x][channel].
struct Patches {
  struct Axis {
    uint32_t size;  // of an image
    uint32_t taps;
    uint32_t stride;
    uint32_t dilation;
    uint32_t padding;  // before the first pixel
    uint32_t outputs;

    // Padding before the image wraps around, so all padding is at `size` or beyond.
    DQ_EVERYWHERE uint32_t placeOf(uint32_t output, uint32_t tap) const {
      return output * stride + tap * dilation - padding;
    }
  };

  static constexpr uint32_t kPadding = UINT32_MAX;

  Axis y;
  Axis x;
  uint32_t channels;  // 0 if the tokens are no patches

  DQ_EVERYWHERE uint32_t taps() const { return y.taps * x.taps; }
  DQ_EVERYWHERE uint32_t pixelOf(uint32_t token, uint32_t tap) const {
    const uint32_t line = token / x.outputs;
    const uint32_t row = y.placeOf(line % y.outputs, tap / x.taps);
    const uint32_t column = x.placeOf(token % x.outputs, tap % x.taps);
    return row < y.size && column < x.size ? (line / y.outputs * y.size + row) * x.size + column : kPadding;
  }
};

}  // namespace dq
