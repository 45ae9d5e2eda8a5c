#pragma once

#include <cstddef>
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

  void turnHead(float* head, uint32_t token) const {
    interleaved ? turnPairs<2>(head, head + 1, cosinesOf(token)) : turnPairs<1>(head, head + pairs, cosinesOf(token));
  }

  // With a constant step, the compiler vectorizes both layouts.
  template <size_t Step>
  void turnPairs(float* __restrict first, float* __restrict second, const float* cosines) const {
    const float direction = inverse ? -1.0f : 1.0f;
    for (size_t pair = 0, count = pairs; pair < count; ++pair)
      turn(first[Step * pair], second[Step * pair], cosines[pair], direction * cosines[count + pair]);
  }
};

}  // namespace dq
