// Floating-point formats narrower than f32, in forms that vectorise.
#pragma once

#include <bit>
#include <cmath>
#include <cstdint>

namespace dq::device {

// Codes above `Largest` are infinity (the first, if `HasInfinity`) or NaN.
template <int ExponentBits, int MantissaBits, uint32_t Largest, bool HasInfinity>
struct SmallFloat {
  static constexpr int kBits = 1 + ExponentBits + MantissaBits;
  static constexpr int kBias = (1 << (ExponentBits - 1)) - 1;
  static constexpr uint32_t kSign = 1u << (kBits - 1), kNaN = kSign - 1, kLargest = Largest;

  static float decode(uint32_t code) {
    if constexpr (ExponentBits == 8) {
      return std::bit_cast<float>(code << 16);
    } else {
      constexpr float kSubnormalStep = std::bit_cast<float>(uint32_t(128 - kBias - MantissaBits) << 23);
      const uint32_t magnitude = code & (kSign - 1);
      const uint32_t normal = (magnitude << (23 - MantissaBits)) + ((127 - kBias) << 23);
      const uint32_t subnormal = std::bit_cast<uint32_t>(float(int32_t(magnitude)) * kSubnormalStep);
      const uint32_t special = HasInfinity && magnitude == Largest + 1 ? 0x7f800000 : 0x7fffffff;
      const uint32_t bits = magnitude > Largest ? special : magnitude < (1u << MantissaBits) ? subnormal : normal;
      return std::bit_cast<float>(bits | (code & kSign) << (32 - kBits));
    }
  }

  // Rounds to nearest, ties to even.
  static uint32_t encode(double value, bool saturate = false) {
    constexpr int kDropped = 52 - MantissaBits;
    constexpr uint64_t kSmallestNormal = uint64_t(1024 - kBias) << 52;
    // Adding this leaves a subnormal's code in the low bits of the sum, rounded by the addition.
    constexpr uint64_t kAligner = kSmallestNormal + (uint64_t{kDropped} << 52);
    const uint64_t magnitude = std::bit_cast<uint64_t>(std::fabs(value));
    const uint64_t rounded = magnitude + (uint64_t{1} << (kDropped - 1)) - 1 + ((magnitude >> kDropped) & 1);
    const uint64_t normal = (rounded - (uint64_t(1023 - kBias) << 52)) >> kDropped;
    const uint64_t subnormal = std::bit_cast<uint64_t>(std::fabs(value) + std::bit_cast<double>(kAligner)) - kAligner;
    const uint64_t code = magnitude < kSmallestNormal ? subnormal : normal, limit = Largest + !saturate;
    const uint64_t sign = std::bit_cast<uint64_t>(value) >> 63 << (kBits - 1);
    return uint32_t(value != value ? kNaN : (code < limit ? code : limit) | sign);
  }
};

using Half = SmallFloat<5, 10, 0x7bff, true>;
using BrainHalf = SmallFloat<8, 7, 0x7f7f, true>;
using E5M2 = SmallFloat<5, 2, 0x7b, true>;
using E4M3 = SmallFloat<4, 3, 0x7e, false>;
using E2M1 = SmallFloat<2, 1, 0x7, false>;

// min and max prefer a number to NaN unless told otherwise, and order -0 below +0.
template <bool Max, class T>
T extremum(T a, T b, bool propagateNaN) {
  using Bits = std::conditional_t<sizeof(T) == 4, uint32_t, uint64_t>;
  const Bits x = std::bit_cast<Bits>(a), y = std::bit_cast<Bits>(b);
  const T tie = std::bit_cast<T>(Max ? x & y : x | y);
  const T ordered = a == b ? tie : (a > b) == Max ? a : b;
  return a != a ? (propagateNaN ? a : b) : b != b ? (propagateNaN ? b : a) : ordered;
}

template <class T>
T clampToUnit(T value) {
  return value > 0 ? (value < 1 ? value : 1) : 0;
}

}  // namespace dq::device
