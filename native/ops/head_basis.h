// How integer attention evens out a head's channels before it rounds them. Both back ends follow these rules.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>

#include "core/everywhere.h"

namespace dq::basis {

inline constexpr uint32_t kMostSamples = 32;
// With fewer, a channel's spread cannot be told from chance unless it is this many times the usual one.
inline constexpr uint32_t kFewSamples = 8;
inline constexpr float kClearlyWider = 6;
// A token this many times the median's size would drag the others' centre away.
inline constexpr float kStray = 8;
inline constexpr float kWidestChannel = 0x1p20f;

// How many tokens are sampled, one from each equal run. Only the first counts if the attention is causal. Then no
// result depends on later tokens, or on how the sequence was cut into calls.
constexpr uint32_t samplesOf(uint32_t tokens, bool causal) {
  return causal ? 1 : std::clamp(tokens / 8, +kFewSamples, +kMostSamples);
}

// A fixed sign for each number, in no pattern that a Hadamard transform would gather into one channel.
constexpr float signOf(uint32_t index) {
  uint32_t hash = (index + 1) * 0x9e3779b1u;
  hash = (hash ^ hash >> 15) * 0x85ebca6bu;
  return (hash ^ hash >> 13) * 0xc2b2ae35u >> 31 == 0 ? 1.0f : -1.0f;
}

// How many times the usual spread a channel has, as far as so many samples can tell.
constexpr float excessOf(float spread, float medianSpread, uint32_t samples) {
  const bool isFew = samples < kFewSamples;
  const float usual = medianSpread * (isFew ? kClearlyWider : 1);
  if (!(usual > 0 && usual < INFINITY)) return 1;
  return std::clamp(spread / usual, isFew ? 1 : 1 / kWidestChannel, +kWidestChannel);
}

struct ChannelFactors {
  float query;
  float key;
  float value;
  float output;
};

// From a channel's excess in each operand. `sign` also holds the normalisation of the Hadamard transform.
DQ_EVERYWHERE ChannelFactors factorsOf(float sign, float ofQueries, float ofKeys, float ofValues) {
  // Queries and keys get equal spreads, which makes the product of their norms least. A narrow channel may widen
  // later, so it counts only as far as the other side's is wide.
  const auto spread = [](float own, float other) { return std::max(own, 1 / std::max(other, 1.0f)); };
  const float balance = std::sqrt(spread(ofKeys, ofQueries) / spread(ofQueries, ofKeys));
  const float excess = std::max(ofValues, 1.0f);
  return {sign * balance, sign / balance, sign / excess, sign * excess};
}

}  // namespace dq::basis
