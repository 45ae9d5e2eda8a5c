// Weights that are coded in vectors, from indices to the MMA's A operand.
#pragma once

#include "cuda/kernels/decode.cuh"
#include "cuda/kernels/lattices.cuh"

namespace dq::cuda {

struct VectorBlock {
  const VectorParams& vectors;
  uint32_t panel;
  uint32_t block;

  DQ_DEVICE LaneQuad quad(uint32_t channel) const { return {vectors, panel, block * kBlockChannels + channel}; }
};

// The whole warp calls this before it decodes half a block.
template <Scheme S>
DQ_DEVICE void openHalf(const VectorBlock& block, uint32_t half) {
  static_assert(kBlockChannels == 2 * panel::kBlockChannels);
  if constexpr (S.codes == Codes::Lattices) stashLatticeCodes(block.quad(32 * half));
}

// Along columns a lane takes eight channels in a row, from 32 h + 8 t. That is the order of Codes::Direct4. For s8,
// the quads of steps 2 h and 2 h + 1 then belong to other lanes.
template <Scheme S>
inline constexpr bool kHasMovedQuads = S.codes == Codes::Columns && S.mma == Mma::S8;

struct QuadPlace {
  uint32_t t;
  uint32_t step;
};

// Where Codes::Bytes has the quad that this lane holds for a step.
DQ_DEVICE QuadPlace homeOfQuad(uint32_t step) {
  const uint32_t t = laneIndex() % 4;
  return {t % 2 * 2 + step % 2, step / 2 * 2 + t / 2};
}

// As Codes::Bytes has them, but for moved quads, or for s4 as Codes::Direct4 does.
template <Scheme S>
DQ_DEVICE Levels decodeVectorLevels(const VectorBlock& block) {
  static_assert(S.mma == Mma::S8 || S.codes == Codes::Columns);
  const uint32_t t = laneIndex() % 4;
  Levels levels;
  unroll<2>([&](uint32_t half) {
    openHalf<S>(block, half);
    Words<8> quads[2];
    if constexpr (S.codes == Codes::Columns) {
      sumColumnLevels(block.quad(32 * half + 8 * t), quads);
    } else {
      unroll<2>([&](uint32_t which) {
        const LaneQuad quad = block.quad((2 * half + which) * kStepChannels + 4 * t);
        quads[which] = S.codes == Codes::Codewords ? sumRowLevels(quad) : latticeLevels(quad);
      });
    }
    unroll<8>([&](uint32_t row) {
      if constexpr (S.mma == Mma::S8) {
        unroll<2>([&](uint32_t which) { levels.tiles[row / 2][4 * half + 2 * which + row % 2] = quads[which][row]; });
      } else {
        const uint32_t even = permute(quads[0][row], quads[1][row], 0x6420);
        const uint32_t odd = permute(quads[0][row], quads[1][row], 0x7531);
        levels.tiles[row / 2][2 * half + row % 2] = maskAndSet(even, 0x0f0f0f0fu, odd << 4 & 0xf0f0f0f0u);
      }
    });
  });
  return levels;
}

// Each tile's operand for one step: the high parts of its weights, and then the low ones.
struct HalfParts {
  Words<4> tiles[2][kPanelTiles];
};

// A block's steps must come in order.
template <Scheme S>
DQ_DEVICE HalfParts decodeHalves(const VectorBlock& block, uint32_t step) {
  if (step % 2 == 0) openHalf<S>(block, step / 2);
  const LaneQuad quad = block.quad(step * kStepChannels + laneIndex() % 4 * 4);
  Quad rows[8] = {};
  if constexpr (S.codes == Codes::Codewords) sumRowFloats(quad, rows);
  if constexpr (S.codes == Codes::Columns) sumColumnFloats(quad, rows);
  if constexpr (S.codes == Codes::Lattices) latticeFloats(quad, rows);
  const float gain = block.vectors.gain;
  HalfParts result;
  unroll<16>([&](uint32_t index) {
    const uint32_t row = index / 2;
    const uint32_t pair = index % 2;
    const Words<2> parts = splitIntoHalves(rows[row][2 * pair] * gain, rows[row][2 * pair + 1] * gain);
    unroll<2>([&](uint32_t part) { result.tiles[part][row / 2][2 * pair + row % 2] = parts[part]; });
  });
  return result;
}

}  // namespace dq::cuda
