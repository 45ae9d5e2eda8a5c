// How flash attention's operands lie in device memory. The kernels and the host both compile this.
//
//   a head:  [basis][tile of 64 keys]
//   a tile:  [pieces of the keys][key scales][value scales][pieces of the values]
//   a piece: [part][chunk of 16 bytes][key]
//
// So a piece is one contiguous copy, and the eight rows of each matrix that ldmatrix reads are side by side.
#pragma once

#include <cstdint>

#include "cuda/layout.h"
#include "ops/attention.h"

namespace dq::cuda {

// Each token of each head has a scale of its own, so halves cannot overflow. Two halves keep 22 bits of a float.
enum class KvFormat { Bytes, Halves, TwoHalves };

inline constexpr uint32_t kKeyTile = 64;
inline constexpr uint32_t kChunkBytes = 16;
inline constexpr uint32_t kScaleBytes = 2 * kKeyTile * sizeof(float);
inline constexpr uint32_t kWidestPiece = 128;
inline constexpr uint32_t kPageTiles = KvShape::kTileKeys / kKeyTile;

// Halves have only the first of these vectors, and two halves none.
enum BasisVector : uint32_t { kKeyCentre, kValueCentre, kQueryFactors, kKeyFactors, kValueFactors, kOutputFactors };

struct HeadLayout {
  KvFormat format;
  uint32_t pieceWidth;
  uint32_t pieces;

  // A warp rotates a head in its registers, so one that is wider than a piece is held in halves.
  static constexpr HeadLayout of(uint32_t headWidth, uint32_t bits) {
    const KvFormat format = bits == 32                               ? KvFormat::TwoHalves
                            : bits == 8 && headWidth <= kWidestPiece ? KvFormat::Bytes
                                                                     : KvFormat::Halves;
    const uint32_t width = format == KvFormat::TwoHalves || headWidth <= 64 ? 64 : kWidestPiece;
    return {format, width, (headWidth + width - 1) / width};
  }

  constexpr uint32_t width() const { return pieces * pieceWidth; }
  constexpr uint32_t parts() const { return format == KvFormat::TwoHalves ? 2 : 1; }
  constexpr uint32_t elementBytes() const { return format == KvFormat::Bytes ? 1 : 2; }
  constexpr uint32_t partChunks() const { return pieceWidth * elementBytes() / kChunkBytes; }
  constexpr uint32_t pieceChunks() const { return parts() * partChunks(); }
  constexpr uint32_t pieceBytes() const { return pieceChunks() * kKeyTile * kChunkBytes; }
  // A query lies by itself, as a tile of one key would.
  constexpr uint32_t queryBytes() const { return pieces * pieceChunks() * kChunkBytes; }
  constexpr uint32_t scalesAt() const { return pieces * pieceBytes(); }
  constexpr uint32_t valuesAt() const { return scalesAt() + kScaleBytes; }
  constexpr uint32_t tileBytes() const { return valuesAt() + pieces * pieceBytes(); }
  constexpr uint32_t basisFloats() const {
    return width() * (format == KvFormat::Bytes ? kOutputFactors + 1 : format == KvFormat::Halves ? 1 : 0);
  }
  constexpr uint64_t headBytes(uint64_t tiles) const { return basisFloats() * sizeof(float) + tiles * tileBytes(); }
};

// Those that have a kernel.
inline constexpr HeadLayout kFlashLayouts[] = {HeadLayout::of(64, 8), HeadLayout::of(128, 8), HeadLayout::of(64, 16),
                                               HeadLayout::of(128, 16), HeadLayout::of(64, 32)};

// What KvShape::floats() is for the CPU.
constexpr size_t cacheFloats(const KvShape& shape) {
  return shape.heads * HeadLayout::of(shape.headWidth, shape.bits).headBytes(divideUp(shape.capacity, kKeyTile)) /
         sizeof(float);
}

// A row is one query of one head, and the heads that share their keys run together. A warp takes 16 rows.
inline constexpr uint32_t kWarpRows = 16;
inline constexpr uint32_t kFlashThreads = 4 * kWarp;
inline constexpr uint32_t kFlashRows = kFlashThreads / kWarp * kWarpRows;
// Few rows have their tiles dealt out to so many blocks. A lane merges each.
inline constexpr uint32_t kMostSegments = kWarp;

// A row's result before it is normalised: a piece of sums, the largest score and the total.
constexpr uint32_t recordFloats(HeadLayout layout) { return layout.pieceWidth + 4; }

// Two pieces and a tile's scales, and afterwards the records of half the rows.
constexpr uint32_t flashSharedBytes(HeadLayout layout) {
  return std::max(2 * layout.pieceBytes() + kScaleBytes, kFlashRows / 2 * recordFloats(layout) * 4);
}

inline constexpr uint32_t kPrepareThreads = 8 * kWarp;
inline constexpr uint32_t kPrepareTokens = 16;

// A head for each warp, the basis, and for choosing that the channels' spreads, the samples and their sizes.
constexpr uint32_t prepareSharedBytes(HeadLayout layout, uint32_t samples) {
  return 4 * ((kPrepareThreads / kWarp + 1 + samples) * layout.width() + layout.basisFloats() + kWarp);
}

// A causal attention's basis is from one token, which every block can look at. Sampling more takes a launch of its own.
enum class BasisStep { InEachBlock, Alone, Done };

struct FlashParams {
  Attention attention;
  HeadLayout layout;
  // [sequence or page][head of keys]. Spans that have no cache lie one after another within each head.
  uint8_t* kv;
  uint64_t headBytes;
  uint8_t* queries;  // [token][head]
  float* queryScales;
  BasisStep basisStep;
  // The launch's blocks for each head of keys. In the product, those after the first `wholeRuns` take segments.
  uint32_t runs;
  uint32_t wholeRuns;
  uint32_t fewRows;  // up to so many have their keys split
  uint32_t segments;
  float* records;      // [sequence][head of keys][piece][segment][row]
  uint32_t* arrivals;  // [sequence][head of keys][piece]
};

}  // namespace dq::cuda
