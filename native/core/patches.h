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
    return pixelAt(line / y.outputs, y.placeOf(line % y.outputs, tap / x.taps),
                   x.placeOf(token % x.outputs, tap % x.taps));
  }

  // Calls body(tap, pixelOf(token, tap)) for each, without dividing for each.
  template <class Body>
  void forEachTap(uint32_t token, const Body& body) const {
    const uint32_t line = token / x.outputs;
    const uint32_t image = line / y.outputs;
    const uint32_t down = line % y.outputs;
    const uint32_t across = token % x.outputs;
    for (uint32_t row = 0; row < y.taps; ++row) {
      for (uint32_t column = 0; column < x.taps; ++column)
        body(row * x.taps + column, pixelAt(image, y.placeOf(down, row), x.placeOf(across, column)));
    }
  }

  DQ_EVERYWHERE uint32_t pixelAt(uint32_t image, uint32_t row, uint32_t column) const {
    return row < y.size && column < x.size ? (image * y.size + row) * x.size + column : kPadding;
  }
};

}  // namespace dq
