// For a batch: decodes a slice of the rows once, into the layout of the GEMM that follows.
#pragma once

#include "cuda/instances.h"
#include "cuda/kernels/vectors.cuh"

namespace dq::cuda {

template <Scheme S>
DQ_DEVICE void decodeSlice(const DecodeParams& params) {
  const uint32_t unit = blockIdx.x * (kDecodeThreads / kWarp) + warpIndex();
  if (unit >= params.panels * params.blocks) return;
  const VectorBlock block{params.vectors, params.firstPanel + unit % params.panels, unit / params.panels};
  const uint32_t lines = S.mma == Mma::F16 ? params.parts * kPartLines : mostLinesOf(decodedScheme(S).codes);
  uint8_t* out = params.out + uint64_t{unit} * lines * kLineBytes + laneIndex() * 16;
  if constexpr (S.mma == Mma::F16) {
#pragma unroll 1
    for (uint32_t step = 0; step < kSteps; ++step) {
      const HalfParts halves = decodeHalves<S>(block, step);
      unroll<2 * kPanelTiles>([&](uint32_t index) {
        if (index / kPanelTiles < params.parts)
          store(out + (index * kSteps + step) * kLineBytes, halves.tiles[index / kPanelTiles][index % kPanelTiles]);
      });
    }
  } else if constexpr (kHasMovedQuads<S>) {
    const Levels levels = decodeVectorLevels<S>(block);
    unroll<kPanelTiles * kSteps>([&](uint32_t index) {
      const uint32_t tile = index / kSteps;
      const QuadPlace home = homeOfQuad(index % kSteps);
      uint8_t* line = out - laneIndex() % 4 * 16 + (2 * tile + home.step / 2) * kLineBytes;
      const uint32_t* rows = levels.tiles[tile].at + index % kSteps * 2;
      store(line + home.t * 16 + home.step % 2 * 8, Words<2>{rows[0], rows[1]});
    });
  } else {
    constexpr uint32_t kTileLines = S.mma == Mma::S8 ? 2 : 1;
    const Levels levels = decodeVectorLevels<S>(block);
    unroll<kTileLines * kPanelTiles>([&](uint32_t line) {
      store(out + line * kLineBytes, load<Words<4>>(levels.tiles[line / kTileLines].at + 4 * (line % kTileLines)));
    });
  }
}

}  // namespace dq::cuda
