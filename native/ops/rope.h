#pragma once

#include <cstdint>

#include "core/everywhere.h"

namespace dq {

// Rotary position embedding, in place. The angles come in a table, so one kernel serves every scaling and any axes.
struct Rope {
  uint32_t tokens;  // of all sequences
  uint32_t heads;
  uint32_t headWidth;
  uint32_t pairs;      // the channels after these pairs stay as they are
  uint32_t tableRows;  // they repeat if there are more tokens
  bool interleaved;    // a pair is two neighbours, and not one channel from each half
  bool inverse;        // turns the other way, for the backward pass
  const float* table;  // [tableRows][cosines, sines][pairs]
  float* values;       // [tokens][heads][headWidth]

  DQ_EVERYWHERE const float* cosinesOf(uint32_t token) const { return table + token % tableRows * 2 * pairs; }

  DQ_EVERYWHERE static void turn(float& first, float& second, float cosine, float sine) {
    const float turned = first * cosine - second * sine;
    second = second * cosine + first * sine;
    first = turned;
  }
};

}  // namespace dq
