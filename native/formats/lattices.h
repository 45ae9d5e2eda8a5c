// Lattices: each run of a row is a basis times small integers, taken through the inverse of a mu-law compander.
#pragma once

#include "formats/description.h"
#include "formats/vector_codes.h"

namespace dq {

inline constexpr size_t kLatticeGroupMultiple = 64;
inline constexpr float kLargestBasisEntry = 3.875f;
inline constexpr float kLargestMu = 0x1p24f;

struct LatticeSpec {
  size_t length = 0;
  size_t groupSize = 0;
  TensorView widths;  // u8 [groups]
  TensorView bases;   // [groups][length][length]
  TensorView mu;      // [groups]

  size_t groups() const { return widths.elements(); }
  int bitsOf(size_t group) const { return widths.as<uint8_t>()[group]; }
  // The last group has only the vectors that the width needs.
  size_t codesOf(size_t group, size_t width) const {
    return std::min(groupSize, roundUp(width, length) - group * groupSize);
  }
  size_t rowBytesFor(size_t width) const;
};

std::unique_ptr<const VectorCodes> layOutLattices(const WeightSpec& spec, VectorTables& tables);

}  // namespace dq
