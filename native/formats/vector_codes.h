// Turns weights that are coded in vectors into what vector_view.h describes, and back.
#pragma once

#include <cmath>
#include <memory>
#include <span>
#include <utility>
#include <vector>

#include "core/buffer.h"
#include "core/workers.h"
#include "formats/vector_view.h"

namespace dq {

struct WeightSpec;

struct VectorTables {
  std::vector<uint8_t> raised;
  std::vector<float> floats;
  std::vector<uint32_t> firstEntries;
  std::vector<LatticeGroup> groups;

  size_t bytes() const;
};

class VectorCodes {
 public:
  // Fills the tables too.
  static std::unique_ptr<const VectorCodes> of(const WeightSpec& spec, VectorTables& tables);
  virtual ~VectorCodes() = default;

  // Any threads may take the pieces. `packed` starts as zeros, which is what padding keeps.
  virtual void pack(const WeightSpec& spec, size_t piece, uint8_t* packed) const = 0;
  // To the tensor `codes`.
  virtual void unpack(const uint8_t* packed, size_t piece, uint8_t* stored) const = 0;

  VectorView shape{};  // with no pointers
  size_t pieces = 0;
  size_t packedBytes = 0;
  // What the rows' scales must be multiplied by.
  float unit = 1;
  // No weight is larger than this, before that.
  double reach = 1;
  std::pair<int, int> levelRange{-kLargestSummedLevel, kLargestSummedLevel};
};

// These do every piece. The same layout serves the CPU and the GPU.
Buffer packVectors(const Workers& workers, const VectorCodes& codes, const WeightSpec& spec);
void unpackVectors(const Workers& workers, const VectorCodes& codes, const uint8_t* packed, uint8_t* stored);

// Codebooks that each give one codeword to a sum.
using Summands = std::vector<std::span<const float>>;

// The sum of each one's largest magnitude.
double reachOf(const Summands& books);
// The value of level 1.
float unitFor(double reach, size_t summands);
inline int levelOf(double value, float unit) { return static_cast<int>(std::nearbyint(value / unit)); }
void appendRaised(const Summands& books, float unit, std::vector<uint8_t>& raised);

// The stored form of indices: one little-endian bit stream, lowest bit first.
template <class Index>
void readIndices(const uint8_t* stream, size_t count, int bits, Index* indices) {
  uint64_t pending = 0;
  int held = 0;
  for (size_t index = 0; index < count; ++index) {
    for (; held < bits; held += 8) pending |= uint64_t{*stream++} << held;
    indices[index] = static_cast<Index>(pending & ((uint64_t{1} << bits) - 1));
    pending >>= bits;
    held -= bits;
  }
}

template <class Index>
void writeIndices(const Index* indices, size_t count, int bits, uint8_t* stream) {
  uint64_t pending = 0;
  int held = 0;
  for (size_t index = 0; index < count; ++index) {
    pending |= uint64_t{indices[index]} << held;
    for (held += bits; held >= 8; held -= 8, pending >>= 8) *stream++ = static_cast<uint8_t>(pending);
  }
  if (held > 0) *stream = static_cast<uint8_t>(pending);
}

// The place must hold 0.
inline void putInSlot(uint8_t* slot, uint32_t slotBytes, size_t place, uint32_t index) {
  slot[place] = static_cast<uint8_t>(index);
  if (slotBytes == slotBytesFor(16)) slot[kSlotIndices + place] = static_cast<uint8_t>(index >> 8);
  if (slotBytes == slotBytesFor(12))
    slot[kSlotIndices + place % 32] |= static_cast<uint8_t>(index >> 8 << place / 32 * 4);
}

inline uint32_t indexInSlot(const uint8_t* slot, uint32_t slotBytes, size_t place) {
  if (slotBytes == kSlotIndices) return slot[place];
  const uint32_t high = slotBytes == slotBytesFor(16) ? slot[kSlotIndices + place]
                                                      : slot[kSlotIndices + place % 32] >> place / 32 * 4 & 15;
  return slot[place] | high << 8;
}

}  // namespace dq
