// The numbers of NVFP4 and MXFP4: E2M1 values under E4M3 or E8M0 scales. All rounding is to nearest, ties to even.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cmath>
#include <cstdint>

#include "core/numbers.h"

namespace dq {

inline constexpr size_t kNvfp4GroupSize = 16;
inline constexpr size_t kMxfp4GroupSize = 32;
inline constexpr float kLargestE2m1 = 6;
inline constexpr float kLargestE4m3 = 448;
inline constexpr float kLeastNormalE4m3 = 0x1p-6f;
inline constexpr uint8_t kLargestE4m3Code = 0x7e;
inline constexpr uint8_t kLargestE8m0Code = 0xfe;

// Twice each code's value, which makes them integers.
inline constexpr std::array<int8_t, 16> kE2m1Halves = {0, 1, 2, 3, 4, 6, 8, 12, 0, -1, -2, -3, -4, -6, -8, -12};

// Saturates.
inline uint8_t floatToE2m1(float value) {
  const float size = std::abs(value);
  const int code = (size > 0.25f) + (size >= 0.75f) + (size > 1.25f) + (size >= 1.75f) + (size > 2.5f) +
                   (size >= 3.5f) + (size > 5.0f);
  return static_cast<uint8_t>(code | std::bit_cast<uint32_t>(value) >> 31 << 3);
}

// Keeps E4M3's three fraction bits of a normal float, and all of its range.
inline float roundLikeE4m3(float value) {
  const auto bits = std::bit_cast<uint32_t>(value);
  return std::bit_cast<float>((bits + 0x7ffff + (bits >> 20 & 1)) & ~0xfffffu);
}

// For scales, which are kept among the normal numbers, as NVFP4's other implementations keep them.
inline uint8_t scaleToE4m3(float value) {
  const float rounded = roundLikeE4m3(std::clamp(value, kLeastNormalE4m3, kLargestE4m3));
  return static_cast<uint8_t>((std::bit_cast<uint32_t>(rounded) >> 20) - (120 << 3));
}

inline float e4m3ToFloat(uint8_t code) {
  return code < 8 ? static_cast<float>(code) * 0x1p-9f : std::bit_cast<float>((code + (120u << 3)) << 20);
}

inline float e8m0ToFloat(uint8_t code) { return std::bit_cast<float>(std::max(uint32_t{code} << 23, 1u << 22)); }

// The power of two at or below a normal magnitude.
inline float floorToPowerOfTwo(float magnitude) {
  return std::bit_cast<float>(std::bit_cast<uint32_t>(magnitude) & kInfinityBits);
}

// An element of a tensor of scales, of any dtype that scales may have.
inline float scaleAt(DType dtype, const void* data, size_t index) {
  if (isFloat(dtype)) return floatAt(dtype, data, index);
  const uint8_t code = static_cast<const uint8_t*>(data)[index];
  return dtype == DType::E4M3 ? e4m3ToFloat(code) : e8m0ToFloat(code);
}

}  // namespace dq
