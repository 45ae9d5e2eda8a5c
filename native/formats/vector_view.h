// How weights that are coded in vectors lie in memory. The kernels of both back ends read this one layout.
#pragma once

#include <cstdint>

namespace dq {

// With quantized tokens, a weight is a level of at most this size. Codewords are kept as raised bytes: none is
// negative, and each sum is this much too large. Such sums never carry, so a plain addition adds many at once.
inline constexpr int kLargestSummedLevel = 127;

// A slot holds 64 indices: their low bytes, and then their high bytes or nibbles, if they have any. Indices i and
// i + 32 share a byte of nibbles.
inline constexpr uint32_t kSlotIndices = 64;

constexpr uint32_t slotBytesFor(int bits) { return bits <= 8 ? 64 : bits <= 12 ? 96 : 128; }

// Codebooks along rows. Slots are [panel of 64 rows][vector][codebook], and entries [codebook][codeword][channel].
struct RowPlanes {
  uint32_t length;
  uint32_t count;
  uint32_t size;
  uint32_t slotBytes;
  uint32_t vectors;  // for the width, padded to a multiple of 64

  constexpr uint64_t panelBytes() const { return uint64_t{vectors} * count * slotBytes; }
};

// Codebooks along the columns from `begin` to `end`. A strip is `length` rows, and slots are [strip][block of 64
// columns][codebook]. Entries are [codeword][stride()], padded with zeros.
struct ColumnPlanes {
  uint32_t begin;
  uint32_t end;
  uint32_t length;
  uint32_t slotBytes[2];   // 0 without a residual
  uint32_t residualStart;  // the index that the residual codebook's first entry would have in the main one
  uint64_t start;
  uint64_t stripBytes;

  constexpr uint32_t stride() const { return length <= 8 ? 8 : 16; }
  constexpr uint64_t slotAt(uint32_t strip, uint32_t block) const {
    return start + strip * stripBytes + (block - begin / kSlotIndices) * (slotBytes[0] + slotBytes[1]);
  }
};

inline constexpr uint32_t kMaxLatticeLength = 32;
inline constexpr int kMaxLatticeBits = 5;

// The columns that share a lattice. Their codes are in the bit planes of formats/panel_layout.h.
struct alignas(16) LatticeGroup {
  // With quantized tokens: basis * 4 codes + starts, shifted down by one more than `shift`, is a cell from -64 to 63.
  int8_t basis[kMaxLatticeLength * kMaxLatticeLength];  // [length][length]
  int32_t starts[kMaxLatticeLength];
  uint8_t levels[64];  // of the cells from 0 up
  uint32_t shift;
  uint32_t bits;
  uint32_t offset;  // of its codes in a panel
  // A weight is expm1(rate * y) * gain.
  float rate;
  float gain;
};

struct LatticePlanes {
  uint32_t length;
  uint32_t groupSize;
  uint32_t panelBytes;
};

enum class VectorKind { Rows, Columns, Lattices };

struct VectorView {
  VectorKind kind;
  RowPlanes rows;
  ColumnPlanes columns[2];  // the outliers, which may be none, and the rest
  LatticePlanes lattices;

  const uint8_t* codes;
  // The codebooks' entries: one or the other, as the tokens are quantized or not. Lattices' bases are floats too.
  const uint8_t* raised;
  const float* floats;
  const uint32_t* firstEntries;  // for each column, where its main codebook starts
  const LatticeGroup* groups;
};

}  // namespace dq
