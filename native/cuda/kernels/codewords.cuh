// Additive codebooks: a lane sums the codewords of its eight rows, a quad at a time. The caches hold the codebooks.
#pragma once

#include "cuda/kernels/decode.cuh"

namespace dq::cuda {

// Calls add(row, entry) for each entry that is part of the lane's quads in one step of a block.
template <class Entry, class Add>
DQ_DEVICE void forEachEntry(const CodebookParams& books, const Panel& panel, uint32_t step, const Add& add) {
  const IndexPlanes& planes = books.planes;
  const uint32_t channel = panel.block * kBlockChannels + step * kStepChannels + laneIndex() % 4 * 4;
  const uint32_t vector = channel / planes.length;
  const uint32_t offset = channel - vector * planes.length;
  const uint32_t quads = books.quadsPerCodeword();
  const uint8_t* slot = panel.data + uint64_t{vector} * planes.count * planes.slotBytes;
  // A quad that runs past its vector's end goes on in the next, whose slots follow.
  const uint32_t slots = offset + 4 > planes.length ? 2 * planes.count : planes.count;
#pragma unroll 1
  for (uint32_t index = 0; index < slots; ++index, slot += planes.slotBytes) {
    const bool later = index >= planes.count;
    const uint32_t quad = books.hasWholeQuads() ? offset / 4 : offset + 3 - (later ? planes.length : 0);
    const Entry* entries = reinterpret_cast<const Entry*>(books.entries) +
                           (uint64_t{later ? index - planes.count : index} * planes.size * quads + quad);
    const auto low = load<Words<2>>(slot + laneIndex() / 4 * 8);
    Words<2> high{};
    if (planes.slotBytes == 2 * kPanelRows) {
      high = load<Words<2>>(slot + kPanelRows + laneIndex() / 4 * 8);
    } else if (planes.slotBytes > kPanelRows) {
      const auto nibbles = load<uint32_t>(slot + kPanelRows + laneIndex() / 4 * 4);
      const Words<2> apart{nibbles & 0x0f0f0f0fu, nibbles >> 4 & 0x0f0f0f0fu};
      high = {permute(apart[0], apart[1], 0x5140), permute(apart[0], apart[1], 0x7362)};
    }
    unroll<8>([&](uint32_t row) {
      add(row, entries[(permute(low[row / 4], high[row / 4], 0x40 + 0x11 * (row % 4)) & 0xffff) * quads]);
    });
  }
}

// Raised bytes add up to 127 more than their level. One more, with the top bit flipped, is the level.
DQ_DEVICE Levels sumLevels(const CodebookParams& books, const Panel& panel) {
  static_assert(kLargestSummedLevel == 127);
  Levels levels;
  unroll<kSteps>([&](uint32_t step) {
    Words<8> sums;
    unroll<8>([&](uint32_t row) { sums[row] = 0x01010101u; });
    forEachEntry<uint32_t>(books, panel, step, [&](uint32_t row, uint32_t entry) { sums[row] += entry; });
    unroll<8>([&](uint32_t row) { levels.tiles[row / 2][2 * step + row % 2] = sums[row] ^ 0x80808080u; });
  });
  return levels;
}

// Each tile's A operand for one step: the high or the low part of its weights.
DQ_DEVICE void sumHalves(const CodebookParams& books, const Panel& panel, uint32_t step, uint32_t part,
                         Words<4> (&tiles)[kPanelTiles]) {
  Quad sums[8] = {};
  forEachEntry<Quad>(books, panel, step, [&](uint32_t row, Quad entry) {
    unroll<4>([&](uint32_t index) { sums[row][index] += entry[index]; });
  });
  unroll<16>([&](uint32_t index) {
    const uint32_t row = index / 2;
    const uint32_t pair = index % 2;
    const Words<2> parts = splitIntoHalves(sums[row][2 * pair], sums[row][2 * pair + 1]);
    tiles[row / 2][2 * pair + row % 2] = part == 0 ? parts[0] : parts[1];
  });
}

}  // namespace dq::cuda
