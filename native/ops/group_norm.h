#pragma once

#include "core/call.h"
#include "core/everywhere.h"

namespace dq {

// out = activation((norm(input + added) * weight + bias) * (1 + scale) + shift), where the norm is over all pixels and
// a group of channels. Both are [images][pixels][channels], with fewer than 2^31 elements.
struct GroupNorm {
  uint32_t images;
  uint32_t pixels;
  uint32_t channels;
  uint32_t groups;
  float epsilon;
  Activation activation;
  const float* input;
  float* out;
  // All optional. These two are [channels], and the rest [images][channels].
  const float* weight;
  const float* bias;
  const float* added;
  const float* scale;
  const float* shift;

  DQ_EVERYWHERE float addedTo(uint32_t image, uint32_t channel) const { return entryOf(added, image, channel); }
  DQ_EVERYWHERE float gainOf(uint32_t image, uint32_t channel) const {
    return (weight == nullptr ? 1 : weight[channel]) * (1 + entryOf(scale, image, channel));
  }
  DQ_EVERYWHERE float offsetOf(uint32_t image, uint32_t channel) const {
    return entryOf(bias, 0, channel) * (1 + entryOf(scale, image, channel)) + entryOf(shift, image, channel);
  }
  DQ_EVERYWHERE float entryOf(const float* rows, uint32_t image, uint32_t channel) const {
    return rows == nullptr ? 0 : rows[image * channels + channel];
  }
};

}  // namespace dq
