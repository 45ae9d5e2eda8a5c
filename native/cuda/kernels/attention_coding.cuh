// The launch before flash attention. It codes the queries, and appends the keys and values to their tiles.
#pragma once

#include "cuda/kernels/attention_heads.cuh"
#include "cuda/kernels/hadamard.cuh"

namespace dq::cuda {

// By one warp, which leaves a head in its basis. Returns the bits of the largest magnitude.
DQ_DEVICE uint32_t changeBasis(HeadLayout layout, Operand operand, const float* vectors, float* values) {
  const uint32_t width = layout.width();
  const bool isInteger = layout.format == KvFormat::Bytes;
  const bool isCentred = isInteger ? operand != kQueries : layout.format == KvFormat::Halves && operand == kKeys;
  uint32_t largest = 0;
  for (uint32_t channel = 4 * laneIndex(); channel - 4 * laneIndex() < width; channel += kWarpChannels) {
    const auto quadOf = [&](const float* row) { return channel < width ? load<Quad>(row + channel) : Quad{}; };
    Quad quad = quadOf(values);
    if (isCentred) {
      const Quad centre = quadOf(vectors + (operand == kKeys ? kKeyCentre : kValueCentre) * width);
      unroll<4>([&](uint32_t index) { quad[index] -= centre[index]; });
    }
    if (isInteger) {
      const Quad factors = quadOf(vectors + (kQueryFactors + operand) * width);
      unroll<4>([&](uint32_t index) { quad[index] *= factors[index]; });
      hadamardInWarp(quad, width);
    }
    largest = max(largest, largestBitsOf(quad));
    if (channel < width) store(values + channel, quad);
  }
  return largestAcross(largest);
}

// By one warp. Returns the head's scale, which for halves is kHalfRange times too large. A head that is not finite
// becomes zeros, and its scale NaN.
DQ_DEVICE float writeHead(HeadLayout layout, const float* values, uint32_t largest, uint8_t* out,
                          uint32_t chunkStride) {
  constexpr float kLargestCode = 127;
  constexpr float kLeastScale = 0x1p-90f;
  const bool isFinite = largest < kInfinityBits;
  const bool isInteger = layout.format == KvFormat::Bytes;
  const float scale = isInteger ? fmaxf(__uint_as_float(largest) / kLargestCode, kLeastScale) : halfUnitOf(largest);
  const float factor = isInteger ? 1 / scale : inverseOf(scale) * kHalfRange;
  forEachQuadOfWarp(layout.width(), [&](uint32_t channel) {
    const Quad read = load<Quad>(values + channel);
    const Quad quad = mapQuad([&](uint32_t index) { return isFinite ? read[index] * factor : 0; });
    const uint32_t within = channel & (layout.pieceWidth - 1);
    const uint32_t byte = ((channel - within) * layout.parts() + within) * layout.elementBytes();
    uint8_t* to = out + byte / kChunkBytes * chunkStride + byte % kChunkBytes;
    if (isInteger) {
      return store(to, packBytes(__float2int_rn(quad[0]), __float2int_rn(quad[1]), __float2int_rn(quad[2]),
                                 __float2int_rn(quad[3])));
    }
    const Words<2> first = splitIntoHalves(quad[0], quad[1]);
    const Words<2> second = splitIntoHalves(quad[2], quad[3]);
    store(to, Words<2>{first[0], second[0]});
    if (layout.parts() == 2) store(to + layout.partChunks() * chunkStride, Words<2>{first[1], second[1]});
  });
  return isFinite ? scale : notANumber();
}

// The product multiplies a tile's unused slots too, so a new tile must hold numbers in them.
DQ_DEVICE void clearRestOfTile(HeadLayout layout, uint8_t* tile, uint32_t firstUnused) {
  const uint32_t slot = threadIdx.x % kKeyTile;
  if (slot < firstUnused) return;
  const uint32_t chunks = layout.pieces * layout.pieceChunks();
  for (uint32_t chunk = threadIdx.x / kKeyTile; chunk < chunks; chunk += kPrepareThreads / kKeyTile) {
    uint8_t* key = tile + (chunk * kKeyTile + slot) * kChunkBytes;
    store(key, Words<4>{});
    store(key + layout.valuesAt(), Words<4>{});
  }
  if (threadIdx.x < 2 * kKeyTile) store(tile + layout.scalesAt() + 4 * threadIdx.x, 0.0f);
}

// The first call on a cache chooses its basis for all later ones.
DQ_DEVICE void obtainBasis(const FlashParams& params, const HeadOfSequence& own, bool keeps, float* vectors) {
  const uint32_t count = params.layout.basisFloats();
  if (count == 0) return;
  float* kept = own.basis(params);
  const bool isNew = own.past == 0 && params.basisStep != BasisStep::Done;
  if (isNew) {
    chooseBasis(params, own, vectors, vectors + count);
  } else {
    for (uint32_t index = threadIdx.x; index < count; index += kPrepareThreads) vectors[index] = kept[index];
  }
  __syncthreads();
  for (uint32_t index = threadIdx.x; isNew && keeps && index < count; index += kPrepareThreads)
    kept[index] = vectors[index];
}

// A block takes a run of tokens for one head of keys. Its warps take turns at a query, or at a value and its key.
DQ_DEVICE void prepareAttention(const FlashParams& params) {
  const Attention& op = params.attention;
  const HeadLayout layout = params.layout;
  const bool isForBasis = params.basisStep == BasisStep::Alone;
  uint32_t run = blockIdx.x % params.runs;
  const auto own = HeadOfSequence::of(params, isForBasis ? run : findSpan(op, run, 1, kPrepareTokens));
  const uint32_t first = isForBasis ? 0 : run * kPrepareTokens;
  if (first >= max(own.queryCount, own.keyCount)) return;
  float* values = reinterpret_cast<float*>(sharedMemory) + warpIndex() * layout.width();
  float* vectors = reinterpret_cast<float*>(sharedMemory) + kPrepareWarps * layout.width();
  obtainBasis(params, own, first == 0, vectors);
  if (isForBasis) return;

  const uint32_t group = op.heads / op.kvHeads;
  const auto tokensOf = [&](uint32_t count) { return count > first ? min(count - first, kPrepareTokens) : 0; };
  const uint32_t keys = tokensOf(own.keyCount);
  // What makes the product of two halves a product of the values that they stand for.
  const float keyGain = layout.format == KvFormat::Bytes ? 1 : 1 / (kHalfRange * kHalfRange);
#pragma unroll 1
  for (uint32_t job = warpIndex(); job < keys + tokensOf(own.queryCount) * group; job += kPrepareWarps) {
    const bool isQuery = job >= keys;
    const uint32_t token = isQuery ? own.firstQuery + first + (job - keys) / group : own.firstKey + first + job;
    const uint32_t head = isQuery ? own.kvHead * group + (job - keys) % group : own.kvHead;
    const uint32_t row = token * op.heads + head;
    const uint32_t position = own.past + first + job;
    uint8_t* tile = isQuery ? nullptr : own.tile(params, position / kKeyTile);
    uint8_t* slot = tile + position % kKeyTile * kChunkBytes;
    float valueScale = 0;
#pragma unroll 1
    for (Operand operand = isQuery ? kQueries : kValues;; operand = kKeys) {
      readHead(params, operand, token, head, values);
      const uint32_t largest = changeBasis(layout, operand, vectors, values);
      uint8_t* out = isQuery ? params.queries + uint64_t{row} * layout.queryBytes()
                             : slot + (operand == kValues ? layout.valuesAt() : 0);
      const float scale = writeHead(layout, values, largest, out, isQuery ? kChunkBytes : kKeyTile * kChunkBytes);
      if (operand == kValues) {
        valueScale = scale;
        continue;
      }
      if (laneIndex() == 0 && isQuery) params.queryScales[row] = scale;
      if (laneIndex() == 0 && !isQuery) {
        // Zero times NaN would reach the queries that do not see a value, so its key carries the NaN.
        float* scales = reinterpret_cast<float*>(tile + layout.scalesAt()) + position % kKeyTile;
        scales[0] = fmaf(0, valueScale, scale * keyGain);
        scales[kKeyTile] = fmaxf(valueScale, 0);
      }
      break;
    }
  }
  const uint32_t total = own.past + own.keyCount;
  const uint32_t used = total % kKeyTile;
  if (keys > 0 && first + keys == own.keyCount && used > 0 && used <= own.keyCount)
    clearRestOfTile(layout, own.tile(params, total / kKeyTile), used);
}

}  // namespace dq::cuda
