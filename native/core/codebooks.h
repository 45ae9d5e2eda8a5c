// Additive codebooks: each run of a row is the sum of one codeword from each. Both back ends keep the indices as
// IndexPlanes lays them out.
#pragma once

#include <cstdint>
#include <vector>

#include "core/description.h"

namespace dq {

inline constexpr size_t kMinVectorLength = 4;
inline constexpr size_t kMaxVectorLength = 64;
inline constexpr size_t kMaxCodebooks = 64;
inline constexpr int kMinCodeBits = 8;
inline constexpr int kMaxCodeBits = 16;
// With quantized tokens, a weight is a level of at most this size.
inline constexpr int kLargestSummedLevel = 127;

struct CodebookSpec {
  size_t count = 0;  // 0: the layer has scalar codes
  size_t length = 0;
  int bits = 0;
  bool rounded = false;  // to integers, for quantized tokens
  TensorView entries;    // [count][size()][length]
  // In place of the entries: [length][8 * count]. A codeword is the sum of eight columns, each with its bit's sign.
  TensorView projection;

  size_t size() const { return size_t{1} << bits; }
  size_t elements() const { return count * size() * length; }
  size_t indicesFor(size_t width) const { return divideUp(width, length) * count; }
  size_t rowBytesFor(size_t width) const { return divideUp(indicesFor(width) * static_cast<size_t>(bits), 8); }
};

std::vector<float> floatsOf(const CodebookSpec& spec);

// The sum of each codebook's largest magnitude, which no weight exceeds.
double reachOf(const CodebookSpec& spec);

// The codebooks as multiples of `unit`.
struct RoundedCodebooks {
  explicit RoundedCodebooks(const CodebookSpec& spec);

  float unit;
  std::vector<int8_t> levels;
  // The same, raised so that none is negative and any sum is kLargestSummedLevel too large. Sums of such bytes never
  // carry, so a plain addition adds many at once.
  std::vector<uint8_t> raised;
};

// The stored form of a row's indices: one little-endian bit stream, lowest bit first.
void readIndices(const uint8_t* stream, size_t count, int bits, uint16_t* indices);
void writeIndices(const uint16_t* indices, size_t count, int bits, uint8_t* stream);

// [panel of 64 rows][vector][codebook]: a slot of each row's low byte, and then its high nibble or byte, if any.
struct IndexPlanes {
  static constexpr uint32_t kRows = 64;

  uint32_t length;
  uint32_t count;
  uint32_t size;
  uint32_t slotBytes;
  uint32_t vectors;  // for the width, padded to a multiple of 64

  static IndexPlanes of(const CodebookSpec& spec, size_t width);

  constexpr uint64_t panelBytes() const { return uint64_t{vectors} * count * slotBytes; }

  uint32_t indexAt(const uint8_t* slot, size_t row) const {
    if (slotBytes == kRows) return slot[row];
    const uint32_t high = slotBytes == 2 * kRows ? slot[kRows + row] : slot[kRows + row / 2] >> row % 2 * 4 & 15;
    return slot[row] | high << 8;
  }

  // From and to `rows` stored rows. Padding gets index 0.
  void pack(const CodebookSpec& spec, size_t width, const uint8_t* stored, size_t rows, uint8_t* panel) const;
  void unpack(const CodebookSpec& spec, size_t width, const uint8_t* panel, size_t rows, uint8_t* stored) const;
};

}  // namespace dq
