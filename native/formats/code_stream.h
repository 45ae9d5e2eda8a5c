// The stored form of a row of codes: one little-endian bit stream, lowest bit first.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstring>

#include "core/constant.h"

namespace dq {

// Writes ceil(count * bits / 8) bytes.
inline void writeCodes(const uint8_t* codes, size_t count, int bits, uint8_t* stream) {
  uint64_t pending = 0;
  int held = 0;
  for (size_t index = 0; index < count; ++index) {
    pending |= uint64_t{codes[index]} << held;
    held += bits;
    if (held >= 32) {
      std::memcpy(stream, &pending, 4);
      stream += 4;
      pending >>= 32;
      held -= 32;
    }
  }
  std::memcpy(stream, &pending, static_cast<size_t>(held + 7) / 8);
}

// Reads the eight codes in `Bits` bytes, and returns them one to a byte.
template <int Bits>
uint64_t readEightCodes(const uint8_t* stream) {
  uint64_t word = 0;
  std::memcpy(&word, stream, Bits);
  const auto spread = [&word](int fieldBits, int stride, uint64_t repeat) {
    const uint64_t mask = ((uint64_t{1} << fieldBits) - 1) * repeat;
    word = (word & mask) | (word >> fieldBits & mask) << stride;
  };
  spread(4 * Bits, 32, 1);
  spread(2 * Bits, 16, 0x0000000100000001);
  spread(Bits, 8, 0x0001000100010001);
  return word;
}

// The inverse of writeCodes().
inline void readCodes(const uint8_t* stream, size_t count, int bits, uint8_t* codes) {
  withConstant<1, 8>(bits, [&](auto constant) {
    constexpr size_t kBits = decltype(constant)::value;
    const size_t whole = count / 8;
    for (size_t index = 0; index < whole; ++index) {
      const uint64_t eight = readEightCodes<kBits>(stream + index * kBits);
      std::memcpy(codes + 8 * index, &eight, 8);
    }
    uint8_t last[8] = {};
    std::memcpy(last, stream + whole * kBits, (count % 8 * kBits + 7) / 8);
    const uint64_t rest = readEightCodes<kBits>(last);
    std::memcpy(codes + 8 * whole, &rest, count % 8);
  });
}

inline constexpr size_t kTritsPerByte = 5;
inline constexpr uint8_t kLargestTritByte = 242;

// Ternary rows are stored as base-3 digits, lowest first. Digit d is the 2-bit code d + 1, which stands for d - 1.
inline void writeTrits(const uint8_t* codes, size_t count, uint8_t* stream) {
  for (size_t first = 0; first < count; first += kTritsPerByte) {
    int byte = 0;
    for (size_t index = std::min(first + kTritsPerByte, count); index-- > first;) byte = 3 * byte + codes[index] - 1;
    *stream++ = static_cast<uint8_t>(byte);
  }
}

inline void readTrits(const uint8_t* stream, size_t count, uint8_t* codes) {
  for (size_t first = 0; first < count; first += kTritsPerByte) {
    int byte = *stream++;
    for (size_t index = first; index < std::min(first + kTritsPerByte, count); ++index, byte /= 3) {
      codes[index] = static_cast<uint8_t>(byte % 3 + 1);
    }
  }
}

}  // namespace dq
