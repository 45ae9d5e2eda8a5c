// Element types, and scalar conversions between them. All rounding is to nearest, ties to even.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <string_view>

namespace dq {

static_assert(std::endian::native == std::endian::little, "files and packed codes are little-endian");

// The order is shared with lib/core/dtype.ts.
enum class DType { F32, F16, BF16, U8, I8, U16, U32, E4M3, E8M0 };
inline constexpr std::array<std::string_view, 9> kDTypeNames = {"f32", "f16", "bf16",    "u8",     "i8",
                                                                "u16", "u32", "f8_e4m3", "f8_e8m0"};

constexpr std::string_view nameOf(DType dtype) { return kDTypeNames[static_cast<size_t>(dtype)]; }
constexpr bool isFloat(DType dtype) { return dtype <= DType::BF16; }
constexpr size_t sizeOf(DType dtype) {
  if (dtype == DType::F32 || dtype == DType::U32) return 4;
  return isFloat(dtype) || dtype == DType::U16 ? 2 : 1;
}

constexpr size_t divideUp(size_t value, size_t divisor) { return (value + divisor - 1) / divisor; }
// For a size that a checked limit keeps within 32 bits.
constexpr uint32_t narrow32(size_t value) { return static_cast<uint32_t>(value); }
constexpr size_t roundUp(size_t value, size_t multiple) { return divideUp(value, multiple) * multiple; }

inline constexpr uint32_t kSignBit = 0x80000000u;
inline constexpr uint32_t kInfinityBits = 0x7f800000u;

inline float bf16ToFloat(uint16_t half) { return std::bit_cast<float>(uint32_t{half} << 16); }

inline uint16_t floatToBf16(float value) {
  const auto bits = std::bit_cast<uint32_t>(value);
  if ((bits & ~kSignBit) > kInfinityBits) return static_cast<uint16_t>(bits >> 16 | 0x40);
  return static_cast<uint16_t>((bits + 0x7fff + (bits >> 16 & 1)) >> 16);
}

inline constexpr double kLargestBf16 = 0x1.fep127;

inline uint16_t floatToFiniteBf16(double value) {
  return floatToBf16(static_cast<float>(std::clamp(value, -kLargestBf16, kLargestBf16)));
}

inline float f16ToFloat(uint16_t half) {
  const uint32_t sign = uint32_t{half & 0x8000u} << 16;
  const uint32_t magnitude = half & 0x7fffu;
  uint32_t bits = (magnitude << 13) + ((127 - 15) << 23);
  if (magnitude >= 0x7c00) bits |= kInfinityBits;
  if (magnitude < 0x400) bits = std::bit_cast<uint32_t>(static_cast<float>(magnitude) * 0x1p-24f);
  return std::bit_cast<float>(sign | bits);
}

inline uint16_t floatToF16(float value) {
  const auto bits = std::bit_cast<uint32_t>(value);
  const uint32_t magnitude = bits & ~kSignBit;
  const float absolute = std::bit_cast<float>(magnitude);
  uint32_t half = 0;
  if (magnitude > kInfinityBits) {
    half = 0x7e00;
  } else if (absolute >= 65520.0f) {
    half = 0x7c00;
  } else if (absolute < 0x1p-14f) {
    // Floats in [0.5, 1) are spaced like subnormal halves, so the addition does the rounding.
    half = std::bit_cast<uint32_t>(absolute + 0.5f) - std::bit_cast<uint32_t>(0.5f);
  } else {
    half = (magnitude - ((127 - 15) << 23) + 0xfff + (magnitude >> 13 & 1)) >> 13;
  }
  return static_cast<uint16_t>((bits >> 16 & 0x8000) | half);
}

inline float floatAt(DType dtype, const void* data, size_t index) {
  if (dtype == DType::F32) return static_cast<const float*>(data)[index];
  const uint16_t half = static_cast<const uint16_t*>(data)[index];
  return dtype == DType::F16 ? f16ToFloat(half) : bf16ToFloat(half);
}

inline const void* elementAt(DType dtype, const void* data, size_t index) {
  return static_cast<const uint8_t*>(data) + index * sizeOf(dtype);
}

inline void* elementAt(DType dtype, void* data, size_t index) {
  return static_cast<uint8_t*>(data) + index * sizeOf(dtype);
}

// A row is added up in at most so many parts, so that a GPU can give each to a warp and still get the CPU's bits.
inline constexpr uint32_t kSumParts = 8;
// For a width that is a multiple of 64. Shorter parts would cost the CPU more than they save a GPU.
constexpr uint32_t sumPartLength(uint32_t width) { return width < 4096 ? 512 : (width / kSumParts + 63) / 64 * 64; }

// Whether values lie so near their f32 mean that its rounding error would be normalised as if it were signal. The mean
// of what is left then corrects it, and does so exactly if the values are all equal.
constexpr bool roundingOfMeanMatters(double mean, double variance) { return variance < 0x1p-16 * mean * mean; }

// A dense row-major matrix of floats that someone else owns.
struct Matrix {
  DType dtype = DType::F32;
  const void* data = nullptr;
  size_t rows = 0;
  size_t columns = 0;

  const void* row(size_t index) const { return elementAt(dtype, data, index * columns); }
  Matrix slice(size_t first, size_t count) const { return {dtype, row(first), count, columns}; }
  size_t bytes() const { return rows * columns * sizeOf(dtype); }
};

}  // namespace dq
