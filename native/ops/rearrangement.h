#pragma once

#include <cstdint>

#include "core/everywhere.h"

namespace dq {

// A copy of a strided view: a transposition, a slice, or with a stride of 0 a repetition. Both have fewer than
// 2^31 elements.
struct Rearrangement {
  static constexpr uint32_t kAxes = 7;

  // The fastest axis first. Those that are not needed have an extent of 1.
  uint32_t extents[kAxes];
  uint32_t strides[kAxes];
  uint32_t count;
  uint32_t pitch;  // from one run of the fastest axis to the next, in `out`
  bool narrow;     // elements have 16 bits and not 32
  const void* source;
  void* out;

  DQ_EVERYWHERE uint32_t placeOf(uint32_t index) const { return index / extents[0] * pitch + index % extents[0]; }

  DQ_EVERYWHERE uint32_t sourceOf(uint32_t index) const {
    uint32_t offset = 0;
    for (uint32_t axis = 0; axis < kAxes && index > 0; ++axis) {
      offset += index % extents[axis] * strides[axis];
      index /= extents[axis];
    }
    return offset;
  }
};

}  // namespace dq
