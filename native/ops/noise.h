// Noise as a function of its place, so that no batch size, thread count or device changes a sample. It calls no
// maths library, since those differ in their last bits.
#pragma once

#include <bit>
#include <cmath>
#include <cstdint>

#include "core/everywhere.h"

namespace dq {

template <class Element>
struct Four {
  Element at[4];
};

// Philox4x32-10 (Salmon et al., 2011), with the key (seed, 0).
DQ_EVERYWHERE Four<uint32_t> philox(Four<uint32_t> counter, uint32_t seed) {
  for (uint32_t round = 0; round < 10; ++round) {
    const uint64_t first = uint64_t{counter.at[0]} * 0xd2511f53u;
    const uint64_t second = uint64_t{counter.at[2]} * 0xcd9e8d57u;
    counter = {static_cast<uint32_t>(second >> 32) ^ counter.at[1] ^ (seed + round * 0x9e3779b9u),
               static_cast<uint32_t>(second), static_cast<uint32_t>(first >> 32) ^ counter.at[3] ^ round * 0xbb67ae85u,
               static_cast<uint32_t>(first)};
  }
  return counter;
}

// The middle of one of 2^23 equal parts of (0, 1).
DQ_EVERYWHERE float toFraction(uint32_t bits) {
  return static_cast<float>(static_cast<int32_t>(bits >> 8 | 1)) * 0x1p-24f;
}

// Of a positive normal float: 2 atanh((m - 1) / (m + 1)) for its mantissa m, taken between 1/sqrt(2) and sqrt(2).
DQ_EVERYWHERE float logarithm(float value) {
  const int32_t exponent = (std::bit_cast<int32_t>(value) - 0x3f3504f3) >> 23;
  const float mantissa = std::bit_cast<float>(std::bit_cast<int32_t>(value) - exponent * (1 << 23));
  const float ratio = (mantissa - 1) / (mantissa + 1);
  const float square = ratio * ratio;
  const float series = 2 + square * (2.0f / 3 + square * (2.0f / 5 + square * (2.0f / 7 + square * (2.0f / 9))));
  return static_cast<float>(exponent) * 0.693147181f + ratio * series;
}

// Box and Muller's pair, at the angle 2 pi toFraction(angleBits).
DQ_EVERYWHERE void normalPair(uint32_t radiusBits, uint32_t angleBits, float* pair) {
  const float radius = std::sqrt(-2 * logarithm(toFraction(radiusBits)));
  const uint32_t quadrant = (angleBits + (1u << 29)) >> 30;
  const float angle = static_cast<float>(static_cast<int32_t>(angleBits << 2) >> 10 | 1) * (6.28318531f * 0x1p-24f);
  const float square = angle * angle;
  const float sine =
      angle * (1 - square * (1.0f / 6 - square * (1.0f / 120 - square * (1.0f / 5040 - square * (1.0f / 362880)))));
  const float cosine = 1 - square * (0.5f - square * (1.0f / 24 - square * (1.0f / 720 - square * (1.0f / 40320))));
  pair[0] = (quadrant & 1 ? sine : cosine) * ((quadrant + 1) & 2 ? -radius : radius);
  pair[1] = (quadrant & 1 ? cosine : sine) * (quadrant & 2 ? -radius : radius);
}

DQ_EVERYWHERE Four<float> toNormals(const Four<uint32_t>& bits) {
  Four<float> normals;
  normalPair(bits.at[0], bits.at[1], normals.at);
  normalPair(bits.at[2], bits.at[3], normals.at + 2);
  return normals;
}

}  // namespace dq
