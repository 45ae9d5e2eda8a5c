// How a layer codes its tokens. Layers with equal encodings and transforms can share one batch of them.
#pragma once

#include <array>

#include "formats/layer_spec.h"

namespace dq {

struct TokenEncoding {
  ActivationFormat format = ActivationFormat::Float;
  int bits = 16;
  size_t width = 0;
  size_t groupSize = 0;  // channels that share a scale
  size_t span = 0;       // channels that share one SpanTerms; divides groupSize
  LevelTable positiveLevels{};
  // Row s serves step s of a binary search; an entry is the last half-unit cell of the lower side.
  std::array<std::array<int8_t, 16>, kMaxTableBits - 1> thresholds{};
  float step = 0;
  VectorNorm norm = VectorNorm::L2;
  bool unbiased = false;

  size_t spans() const { return divideUp(width, span); }
  bool keepsZeroPoint() const { return dq::keepsZeroPoint(format, bits); }
  bool takesStaticGrid() const { return format == ActivationFormat::IntZeroPoint && bits == 8; }
  bool operator==(const TokenEncoding&) const = default;
};

// `width` is padded; a `groupSize` of 0 means one scale per token.
TokenEncoding makeEncoding(const ActivationSpec& activation, size_t width, size_t groupSize);

}  // namespace dq
