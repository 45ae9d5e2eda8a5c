// The down projection of 16 tokens onto a chunk of ranks, by one block of the encoder's launch. Here the tokens are
// the A operand. Its warps take turns along the row, and the first adds up their sums, so no atomics are needed.
#pragma once

#include "cuda/kernels/input.cuh"
#include "cuda/kernels/mma.cuh"

namespace dq::cuda {

inline constexpr uint32_t kRankTiles = kRankChunk / 8;
inline constexpr uint32_t kEncodeWarps = kEncodeThreads / kWarp;

// Sum v of a tile belongs to token g + 8 * (v / 2), and to rank 8 * tile + 2t + v % 2.
struct HiddenSums {
  Quad tiles[kRankTiles];
};

DQ_DEVICE void measureNorms(const InputParams& input, uint32_t firstToken, TokenReader (&readers)[2]) {
  static_assert(kDownTokens * sizeof(Centring) <= kReductionBytes);
  auto* centrings = reinterpret_cast<Centring*>(sharedMemory);
#pragma unroll 1
  for (uint32_t token = warpIndex(); token < kDownTokens; token += kEncodeWarps) {
    const Centring centring = measureRow(input, TokenReader(input, firstToken + token).row());
    if (laneIndex() == 0) centrings[token] = centring;
  }
  __syncthreads();
  unroll<2>([&](uint32_t half) { readers[half].centring = centrings[laneIndex() / 4 + 8 * half]; });
}

// Each token's 64 channels are scaled into f16's range by a power of two of their own. Lane t takes the 16 from 16t.
DQ_DEVICE void projectBlock(const TokenReader (&readers)[2], uint32_t block, const uint8_t* factors,
                            uint32_t factorParts, uint32_t tokenParts, HiddenSums& sums) {
  Words<4> parts[2][kSteps];
  float units[2];
  unroll<2>([&](uint32_t half) {
    const Floats<16> values = readers[half].read<16>(block * kBlockChannels + laneIndex() % 4 * 16);
    uint32_t largest = 0;
    unroll<16>([&](uint32_t index) { largest = max(largest, magnitudeBits(values[index])); });
    const float unit = halfUnitOf(largestAcross(largest, 4));
    const float factor = inverseOf(unit) * kHalfRange;
    units[half] = unit / (kHalfRange * kHalfRange);
    unroll<2 * kSteps>([&](uint32_t index) {
      const Words<2> split = splitIntoHalves(values[2 * index] * factor, values[2 * index + 1] * factor);
      unroll<2>([&](uint32_t part) { parts[part][index / 2][index % 2 * 2 + half] = split[part]; });
    });
  });
  HiddenSums partial{};
#pragma unroll 1
  for (uint32_t factorPart = factorParts; factorPart-- > 0;) {
    const bool withLowTokens = factorPart == 0 && tokenParts == 2;
    unroll<2 * kRankTiles>([&](uint32_t line) {
      const auto weights =
          load<Words<4>>(factors + factorPart * kFactorPartBytes + line * kLineBytes + laneIndex() * 16);
      unroll<2>([&](uint32_t index) {
        const uint32_t step = line % 2 * 2 + index;
        if (withLowTokens) mmaF16(partial.tiles[line / 2], parts[1][step].at, weights.at + 2 * index);
        mmaF16(partial.tiles[line / 2], parts[0][step].at, weights.at + 2 * index);
      });
    });
  }
  unroll<4 * kRankTiles>([&](uint32_t index) {
    float& sum = sums.tiles[index / 4][index % 4];
    sum = fmaf(partial.tiles[index / 4][index % 4], units[index % 4 / 2], sum);
  });
}

// The sums are already laid out as the B operand of the up projection.
DQ_DEVICE void writeHidden(const HiddenSums& sums, uint32_t half, const float* rankScales, uint32_t parts,
                           uint8_t* octet) {
  Floats<2 * kRankTiles> values;
  uint32_t largest = 0;
  unroll<2 * kRankTiles>([&](uint32_t index) {
    values[index] =
        sums.tiles[index / 2][2 * half + index % 2] * rankScales[index / 2 * 8 + laneIndex() % 4 * 2 + index % 2];
    largest = max(largest, magnitudeBits(values[index]));
  });
  const float unit = halfUnitOf(largestAcross(largest, 4));
  const float factor = inverseOf(unit) * kHalfRange;
  Words<4> lines[2];
  unroll<kRankTiles>([&](uint32_t tile) {
    const Words<2> split = splitIntoHalves(values[2 * tile] * factor, values[2 * tile + 1] * factor);
    unroll<2>([&](uint32_t part) { lines[part][tile] = split[part]; });
  });
  store(octet + laneIndex() * 16, lines[0]);
  if (parts == 2) store(octet + kLineBytes + laneIndex() * 16, lines[1]);
  if (laneIndex() % 4 == 0) store(octet + parts * kLineBytes + laneIndex(), unit / (kHalfRange * kHalfRange));
}

DQ_DEVICE void projectDown(const EncodeParams& params, uint32_t job) {
  const uint32_t tokenTiles = (params.octets + 1) / 2;
  const uint32_t firstToken = job % tokenTiles * kDownTokens;
  uint32_t chunk = job / tokenTiles;
  uint32_t which = 0;
#pragma unroll 1
  for (; chunk >= params.downs[which].chunks; ++which) chunk -= params.downs[which].chunks;
  const DownParams& down = params.downs[which];

  TokenReader readers[2] = {{params.input, firstToken + laneIndex() / 4},
                            {params.input, firstToken + laneIndex() / 4 + 8}};
  if (params.input.norm != Norm::None) measureNorms(params.input, firstToken, readers);
  const uint32_t blocks = inWholeBlocks(params.input.columns) / kBlockChannels;
  HiddenSums sums{};
#pragma unroll 1
  for (uint32_t block = warpIndex(); block < blocks && firstToken < params.input.tokens; block += kEncodeWarps) {
    const uint8_t* factors = down.factors + (uint64_t{chunk} * blocks + block) * down.parts * kFactorPartBytes;
    projectBlock(readers, block, factors, down.parts, down.hiddenParts, sums);
  }

  auto* slots = reinterpret_cast<Quad*>(sharedMemory + kReductionBytes);
  unroll<kRankTiles>([&](uint32_t tile) { slots[tile * kEncodeThreads + threadIdx.x] = sums.tiles[tile]; });
  __syncthreads();
  if (warpIndex() > 0) return;
#pragma unroll 1
  for (uint32_t thread = threadIdx.x + kWarp; thread < kEncodeThreads; thread += kWarp) {
    unroll<kRankTiles>([&](uint32_t tile) {
      const Quad other = slots[tile * kEncodeThreads + thread];
      unroll<4>([&](uint32_t v) { sums.tiles[tile][v] += other[v]; });
    });
  }
  unroll<2>([&](uint32_t half) {
    const uint32_t octet = firstToken / kOctet + half;
    if (octet >= params.octets) return;
    writeHidden(sums, half, down.rankScales + chunk * kRankChunk, down.hiddenParts,
                down.hidden + (uint64_t{chunk} * params.octets + octet) * hiddenBytes(down.hiddenParts));
  });
}

}  // namespace dq::cuda
