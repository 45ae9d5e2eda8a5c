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

template <Scheme S>
DQ_DEVICE Words<8> decodeQuad(const LaneQuad& quad) {
  if constexpr (S.codes == Codes::Codewords) return sumRowLevels(quad);
  if constexpr (S.codes == Codes::Columns) return sumColumnLevels(quad);
  if constexpr (S.codes == Codes::Lattices) return latticeLevels(quad);
}

// As Codes::Bytes has them, or for s4 as Codes::Direct4 does: there a word is eight channels, from 32 h + 8 t.
template <Scheme S>
DQ_DEVICE Levels decodeVectorLevels(const VectorBlock& block) {
  const uint32_t t = laneIndex() % 4;
  Levels levels;
  if constexpr (S.mma == Mma::S8) {
    unroll<kSteps>([&](uint32_t step) {
      const Words<8> rows = decodeQuad<S>(block.quad(step * kStepChannels + 4 * t));
      unroll<8>([&](uint32_t row) { levels.tiles[row / 2][2 * step + row % 2] = rows[row]; });
    });
  } else {
    unroll<2>([&](uint32_t half) {
      const Words<8> quads[] = {decodeQuad<S>(block.quad(32 * half + 8 * t)),
                                decodeQuad<S>(block.quad(32 * half + 8 * t + 4))};
      unroll<8>([&](uint32_t row) {
        const uint32_t even = permute(quads[0][row], quads[1][row], 0x6420);
        const uint32_t odd = permute(quads[0][row], quads[1][row], 0x7531);
        levels.tiles[row / 2][2 * half + row % 2] = maskAndSet(even, 0x0f0f0f0fu, odd << 4 & 0xf0f0f0f0u);
      });
    });
  }
  return levels;
}

// Each tile's operand for one step: the high parts of its weights, and then the low ones.
struct HalfParts {
  Words<4> tiles[2][kPanelTiles];
};

template <Scheme S>
DQ_DEVICE HalfParts decodeHalves(const VectorBlock& block, uint32_t step) {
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
