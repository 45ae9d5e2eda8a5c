// Packs the factors of a LoRA that lie in a caller's tensors, so that a call can add them to a layer's branch.
#pragma once

#include "cuda/kernels/basics.cuh"

namespace dq::cuda {

// One rank of a factor: `length` values, `stride` apart.
struct FactorRank {
  Rows factor;
  uint64_t first;
  uint32_t stride;
  uint32_t length;

  DQ_DEVICE float at(uint32_t place) const {
    if (place >= length) return 0;
    const uint64_t index = first + uint64_t{place} * stride;
    if (factor.dtype == DType::F32) return reinterpret_cast<const float*>(factor.data)[index];
    return widen(factor.dtype, Words<1>{reinterpret_cast<const uint16_t*>(factor.data)[index]})[0];
  }
};

// Returns the rank's unit, as ScaledRows has it. halfAt(place) is the index of a value within a part.
template <class HalfAt>
DQ_DEVICE float packRank(const FactorRank& rank, uint32_t length, uint32_t chunk, uint32_t parts, uint8_t* packed,
                         uint32_t* slots, const HalfAt& halfAt) {
  constexpr uint32_t kLeastExponent = 7;
  uint32_t largest = 0;
  for (uint32_t place = threadIdx.x; place < length; place += kOpThreads)
    largest = max(largest, magnitudeBits(rank.at(place)));
  largest = acrossBlock(largest, kOpThreads, slots, [](uint32_t a, uint32_t b) { return max(a, b); });
  const float unit = unitOf(largest, kLeastExponent);
  const uint32_t pieces = (length + kPanelRows - 1) / kPanelRows;
  for (uint32_t place = threadIdx.x; place < pieces * kPanelRows; place += kOpThreads) {
    const Words<2> split = splitIntoHalves(rank.at(place) * inverseOf(unit) * kHalfRange, 0);
    uint8_t* piece = packed + (uint64_t{chunk} * pieces + place / kPanelRows) * parts * kFactorPartBytes;
    uint16_t* half = reinterpret_cast<uint16_t*>(piece) + halfAt(place % kPanelRows);
    half[0] = static_cast<uint16_t>(split[0]);
    if (parts == 2) half[kFactorPartBytes / 2] = static_cast<uint16_t>(split[1]);
  }
  return largest == 0 ? 0 : unit;
}

DQ_DEVICE void packAdapter(const AdapterParams& params) {
  const uint32_t chunk = params.firstChunk + blockIdx.x / kRankChunk;
  const uint32_t rank = blockIdx.x % kRankChunk;
  const bool exists = blockIdx.x < params.rank;
  auto* slots = reinterpret_cast<uint32_t*>(sharedMemory);
  const FactorRank down{params.down, uint64_t{blockIdx.x} * params.columns, 1, exists ? params.columns : 0};
  const FactorRank up{params.up, blockIdx.x, params.rank, exists ? params.rows : 0};
  const float downUnit =
      packRank(down, params.columns, chunk, params.downParts, params.packedDown, slots, [&](uint32_t place) {
        return (rank / 8 * 2 + place / 8 % 2) * 256 + rank % 8 * 32 + place / 16 * 8 + place % 8;
      });
  const float upUnit =
      packRank(up, params.rows, chunk, params.upParts, params.packedUp, slots + kWarp, [&](uint32_t place) {
        const uint32_t word = rank / 8 % 2 * 2 + place % 2;
        return (place % 8 / 2 * 2 + rank / 16) * 256 + place / 8 * 32 + rank % 8 / 2 * 8 + word * 2 + rank % 2;
      });
  if (threadIdx.x == 0) params.rankScales[chunk * kRankChunk + rank] = downUnit * upUnit * params.scale;
}

}  // namespace dq::cuda
