// The views of queries, keys and values that the attention kernels take.
//
// Keys and values lie in tiles of kTileKeys tokens: the keys, the values, and for integers their TileTerms. Both are
// right operands as they lie, in strips as wide as the instruction set's register tile, so only its kernels read them.
#pragma once

#include <cstddef>
#include <cstdint>

#include "core/call.h"
#include "ops/attention.h"

namespace dq::cpu {

inline constexpr size_t kTileKeys = KvShape::kTileKeys;
// Their scores for one tile stay in the first-level cache.
inline constexpr size_t kStepRows = 48;
// A row's denominator is so many partial sums, on every instruction set.
inline constexpr size_t kDenominatorLanes = panel::kWidthMultiple;

struct TileTerms {
  float keyScales[kTileKeys];  // NaN for a token that is not finite
  int32_t keyStarts[kTileKeys];
  // A value's scale goes into its probability before that is rounded, and the denominator takes it out again.
  float valueLogs[kTileKeys];
  float valueInverses[kTileKeys];
};
static_assert(sizeof(TileTerms) == KvShape::kTermFloats * sizeof(float));

// What one head's vectors go through before they are rounded: a centre is taken off, factors even out the channels,
// and two Hadamard transforms mix them. One covers the first channels and one the last, if a single one cannot.
class HeadBasis {
 public:
  enum Part {
    kKeyCentre,
    kValueCentre,
    // These hold the signs and the normalisation of the first transform too.
    kQueryFactors,
    kKeyFactors,
    kValueFactors,
    kOutputFactors,
    kSecondSigns,
    kParts
  };
  static_assert(kParts == KvShape::kBasisVectors);

  HeadBasis(float* memory, const KvShape& shape)
      : width(shape.headWidth), padded(shape.paddedHeadWidth()), memory_(memory) {}

  float* operator[](Part part) const { return memory_ + part * padded; }

  size_t width;
  size_t padded;

 private:
  float* memory_;
};

// One operand's heads, as they are after their norm and RoPE.
struct HeadSource {
  TokenRows rows;
  size_t width;
  Prologue norm;
  Rope rope{};  // none without pairs
  Prologue leadingNorm{};
  size_t leadingTokens = 0;
};

// The room that a head needs while it is coded.
constexpr size_t headFloats(size_t width) { return roundUp(width, panel::kWidthMultiple); }

// Up to kStepRows queries against one tile, in a softmax that runs on from the tiles before.
struct TileStep {
  size_t rows;
  size_t keys;  // no row sees any of the tile after these
  size_t width;
  size_t padded;
  const uint8_t* tile;
  const uint8_t* queries;  // headFloats() elements each
  const float* gains;      // of each row's products
  // For each row, null if it sees all of roundUp(keys, kWidthMultiple), or else what to add to their scores.
  const float* const* masks;
  float sharpness;  // a score that is higher by 1 weighs e^sharpness as much
  float* largest;   // each row's highest score so far, with room for kStepRows
  float* mixed;     // [rows][padded + kDenominatorLanes], relative to that score
};

// Attention in one number format. Each `head` has room for headFloats(), and is overwritten.
struct AttentionKernels {
  const char* name = nullptr;
  size_t queryBytes = 0;  // of an element
  size_t cacheBytes = 0;
  bool scoresInBits = false;  // its exponentials have the base 2, and the masks' values are converted to that
  // Returns the scale of the codes.
  float (*codeQuery)(const HeadBasis&, float* head, uint8_t* codes) = nullptr;
  void (*codeToken)(const HeadBasis&, float* key, float* value, uint8_t* tile, size_t slot) = nullptr;
  void (*attendTile)(const TileStep&) = nullptr;
  // From a row of TileStep::mixed.
  void (*finishRow)(const HeadBasis&, float* mixed, float* out) = nullptr;
};

}  // namespace dq::cpu
