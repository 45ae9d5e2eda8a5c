// How weights and tokens lie in device memory. The kernels and the host both compile this.
//
// Weights are the MMA's A operand and tokens its B operand, so a batch of eight tokens wastes nothing. Both are cut
// into blocks of 64 channels and stored in fragment order: a lane's registers are consecutive bytes, a tile of one
// block is one contiguous range, and shared memory needs neither a swizzle nor ldmatrix.
//
//   weights: [block][panel of 64 rows][code lines, scales, offsets, zeros]
//   tokens:  [block][octet of 8 tokens][values, scales, zeros]
//
// Lane 4g + t holds rows 8g to 8g + 7 of a panel, two for each of its four MMA tiles, so that it ends with eight
// neighbouring outputs. A quad is the four channels from 16s + 4t, for each of a block's four steps s.
#pragma once

#include <cstdint>

namespace dq::cuda {

inline constexpr uint32_t kWarp = 32;
inline constexpr uint32_t kBlockChannels = 64;
inline constexpr uint32_t kStepChannels = 16;
inline constexpr uint32_t kSteps = kBlockChannels / kStepChannels;
inline constexpr uint32_t kPanelRows = 64;
inline constexpr uint32_t kPanelTiles = 4;
inline constexpr uint32_t kOctet = 8;
// One 16-byte load by every lane.
inline constexpr uint32_t kLineBytes = 512;
// The low-rank branch goes this many ranks at a time.
inline constexpr uint32_t kRankChunk = 32;
// Floats become f16 once their largest is scaled to between 2^14 and 2^15.
inline constexpr float kHalfRange = 0x1p14f;

// What the tensor cores multiply. U4 has unsigned tokens.
enum class Mma { S4, U4, S8, F16, Nvfp4, Mxfp4 };

// How stored codes become the A operand.
enum class Codes {
  Direct4,   // they already are
  Widened4,  // signed nibbles, moved to the top of a byte
  Table4,    // through a table of 16 levels, by byte permutes
  Table2,    // the same with 4 levels
  Bytes,     // 8-bit levels, as they are
  Halves4,   // unsigned nibbles, laid into the fraction of an f16
  Any,       // bit planes of any width, through a table
  Floats,    // f16 parts
  // Vectors, in the order of VectorKind. Each lane decodes its own.
  Codewords,
  Columns,
  Lattices,
};

// The type of the scales within a block. `Any` also allows zero points, offsets, and no scales at all.
enum class Scales { None, Halves, E4m3, E8m0, Any };

// How many spans of 16, 32 or 64 channels a block has, with no division for a kernel to do.
constexpr uint32_t spansOf(uint32_t span) { return span == 0 ? 0 : 4 >> span / 32; }

// What a GEMM kernel is compiled for.
struct Scheme {
  Mma mma;
  Codes codes;
  uint32_t span;  // the channels that share a scale within a block; 0 for one exact sum over the row
  Scales scales;

  constexpr uint32_t spans() const { return spansOf(span); }
  constexpr bool decodesVectors() const { return codes > Codes::Floats; }
  constexpr bool isFp4() const { return mma == Mma::Nvfp4 || mma == Mma::Mxfp4; }
  // Whether its main loop has nothing but loads and MMAs.
  constexpr bool needsNoDecoding() const { return codes == Codes::Direct4 && (span == 0 || isFp4()); }
  constexpr bool hasNibbleTokens() const { return mma != Mma::S8 && mma != Mma::F16; }
  constexpr bool operator==(const Scheme&) const = default;
};

// One panel's part of one block.
struct WeightBlock {
  uint32_t lines;  // of codes: one for each bit, or 16 for each f16 part
  uint32_t spans;
  uint32_t scaleBytes;
  bool hasOffsets;
  bool hasZeros;

  constexpr uint32_t scalesAt(uint32_t span) const { return lines * kLineBytes + span * kPanelRows * scaleBytes; }
  constexpr uint32_t offsetsAt(uint32_t span) const { return scalesAt(spans + span); }
  constexpr uint32_t zerosAt(uint32_t span) const { return offsetsAt(hasOffsets ? spans : 0) + span * kPanelRows; }
  constexpr uint32_t bytes() const { return zerosAt(hasZeros ? spans : 0); }
};

inline constexpr uint32_t kPartLines = 16;

constexpr uint32_t mostLinesOf(Codes codes) {
  if (codes == Codes::Floats) return 2 * kPartLines;
  if (codes > Codes::Floats) return 0;
  return codes == Codes::Any || codes == Codes::Bytes ? 8 : codes == Codes::Table2 ? 2 : 4;
}

// The largest block that a scheme may meet. Unless its codes or scales are `Any` or `Floats`, it is the only one.
constexpr WeightBlock largestBlock(Scheme scheme) {
  const uint32_t lines = mostLinesOf(scheme.codes);
  const bool any = scheme.scales == Scales::Any;
  const uint32_t scaleBytes = any ? 4 : scheme.scales == Scales::Halves ? 2 : scheme.scales == Scales::None ? 0 : 1;
  return {lines, scheme.spans(), scaleBytes, any && scheme.codes == Codes::Any, any};
}

// One octet's part of one block.
struct TokenBlock {
  uint32_t quadBytes;  // 2 for nibbles, 4 for bytes, 8 for halves
  uint32_t parts;      // halves come as a high and, for f32 precision, a low part
  uint32_t span;
  uint32_t scaleBytes;  // 4 for floats, 1 for FP4's own scales
  bool hasZeros;

  constexpr uint32_t spans() const { return spansOf(span); }
  constexpr uint32_t partBytes() const { return 4 * kWarp * quadBytes; }
  // A lane loads this many quads at once: a span's, but at most 16 bytes.
  constexpr uint32_t quadsPerLoad() const {
    const uint32_t inSpan = (span == 0 ? kBlockChannels : span) / kStepChannels;
    return quadBytes == 8 && inSpan > 2 ? 2 : inSpan;
  }
  // For bytes and halves.
  constexpr uint32_t quadAt(uint32_t lane, uint32_t step) const {
    const uint32_t quads = quadsPerLoad();
    return (((step & ~(quads - 1)) * kWarp + lane * quads) + (step & (quads - 1))) * quadBytes;
  }
  // Floats are [span][token], and FP4's scales [token][span].
  constexpr uint32_t scalesAt(uint32_t index) const { return parts * partBytes() + index * kOctet * scaleBytes; }
  constexpr uint32_t zerosAt(uint32_t index) const { return scalesAt(spans() + index); }
  constexpr uint32_t bytes() const { return zerosAt(hasZeros ? spans() : 0); }
  constexpr bool operator==(const TokenBlock&) const = default;
};

constexpr TokenBlock tokenBlock(Scheme scheme, uint32_t parts) {
  if (scheme.mma == Mma::F16) return {8, parts, scheme.span, 0, false};
  if (scheme.isFp4()) return {2, 1, scheme.span, 1, false};
  return {scheme.hasNibbleTokens() ? 2u : 4u, 1, scheme.span, 4, scheme.scales == Scales::Any};
}

// The down projection of one octet over one chunk of ranks: a line for each f16 part, then a float scale per token.
constexpr uint32_t hiddenBytes(uint32_t parts) { return parts * kLineBytes + kOctet * 4; }
// One f16 part of `up` for a panel and a chunk, and of `down` for a block and a chunk.
inline constexpr uint32_t kFactorPartBytes = kPanelRows * kRankChunk * 2;

}  // namespace dq::cuda
