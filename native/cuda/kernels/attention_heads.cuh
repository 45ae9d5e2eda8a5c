// Reads the heads of an attention through their norm and RoPE, and chooses the basis in which they are rounded.
#pragma once

#include "cuda/kernels/attention_places.cuh"
#include "cuda/kernels/input.cuh"
#include "ops/head_basis.h"

namespace dq::cuda {

enum Operand : uint32_t { kQueries, kKeys, kValues };

inline constexpr uint32_t kPrepareWarps = kPrepareThreads / kWarp;

// By one warp, into `values`, padded with zeros. A lane may then read the quads from 4 * lane, a warp's channels apart.
DQ_DEVICE void readHead(const FlashParams& params, Operand operand, uint32_t token, uint32_t head, float* values) {
  const Attention& op = params.attention;
  const TokenRows rows = operand == kQueries ? op.queries : operand == kKeys ? op.keys : op.values;
  const uint64_t first = uint64_t{token} * rows.stride + head * op.headWidth;
  const Row row{static_cast<const uint8_t*>(rows.data) + (first << sizeShift(rows.dtype)), rows.dtype, op.headWidth};
  uint32_t largest = 0;
  forEachQuadOfWarp(params.layout.width(), [&](uint32_t channel) {
    const Quad quad = row.read<4>(channel);
    largest = max(largest, largestBitsOf(quad));
    store(values + channel, quad);
  });
  if (operand == kValues) return;

  const HeadNorm norm = operand == kQueries ? op.queryNorm : op.keyNorm;
  if (norm.weight != nullptr) {
    // All in f32, since RTX cards take longer for a root in f64 than for the rest of a head.
    constexpr uint32_t kLeastExponent = 127 - 40;
    const float toUnits = inverseOf(unitOf(largestAcross(largest), kLeastExponent));
    float squares = 0;
    forEachQuadOfWarp(op.headWidth, [&](uint32_t channel) {
      const Quad quad = load<Quad>(values + channel);
      unroll<4>([&](uint32_t index) { squares = fmaf(quad[index] * toUnits, quad[index] * toUnits, squares); });
    });
    squares = sumAcross(squares);
    const float variance =
        squares / static_cast<float>(op.headWidth) + static_cast<float>(norm.epsilon) * toUnits * toUnits;
    const float factor = squares == 0 ? 0 : 1 / sqrtf(variance);
    const bool leads = token < norm.leadingTokens;
    const Row weight{static_cast<const uint8_t*>(leads ? norm.leadingWeight : norm.weight),
                     leads ? norm.leadingType : norm.weightType, op.headWidth};
    forEachQuadOfWarp(op.headWidth, [&](uint32_t channel) {
      const Quad quad = load<Quad>(values + channel);
      const Quad gains = weight.read<4>(channel);
      store(values + channel, mapQuad([&](uint32_t index) { return quad[index] * toUnits * factor * gains[index]; }));
    });
  }
  const Rope& rope = op.rope;
  if (rope.pairs == 0) return;
  const float* cosines = rope.cosinesOf(token);
  __syncwarp();
  for (uint32_t pair = laneIndex(); pair < rope.pairs; pair += kWarp) {
    float* own = values + (rope.interleaved ? 2 * pair : pair);
    const float sine = cosines[rope.pairs + pair];
    Rope::turn(own[0], own[rope.interleaved ? 1 : rope.pairs], cosines[pair], rope.inverse ? -sine : sine);
  }
  __syncwarp();
}

// The value that has `rank` others below it. None is negative, and every warp finds it for itself.
DQ_DEVICE float valueOfRank(const float* values, uint32_t count, uint32_t rank) {
  float found = 0;
  for (uint32_t own = laneIndex(); own < count; own += kWarp) {
    uint32_t below = 0;
    for (uint32_t other = 0; other < count; ++other)
      below += values[other] < values[own] || (values[other] == values[own] && other < own);
    if (below == rank) found = values[own];
  }
  return largestAcross(found);
}

// A few finite tokens of one operand, in shared memory: the first that it may take from each equal run.
struct Sample {
  float* sizes;  // infinite for a run that has none
  float* rows;
  uint32_t runs;

  // Returns how many there are. Padding may hold anything, so with `isChoosy` it takes only keys that a query sees.
  DQ_DEVICE uint32_t take(const FlashParams& params, const HeadOfSequence& own, Operand operand, bool isChoosy) const {
    const Attention& op = params.attention;
    const uint32_t group = op.heads / op.kvHeads;
    const bool ofQueries = operand == kQueries;
    const uint32_t tokens = ofQueries ? own.queryCount : own.keyCount;
    const auto startOf = [&](uint32_t run) { return run * (tokens / runs) + run * (tokens % runs) / runs; };
    __syncthreads();
    for (uint32_t run = warpIndex(); run < runs; run += kPrepareWarps) {
      float* row = rows + run * params.layout.width();
      uint32_t size = kInfinityBits;
      for (uint32_t token = startOf(run), end = startOf(run + 1); token < end && size >= kInfinityBits; ++token) {
        if (isChoosy && !ofQueries && own.queryCount > 0 &&
            !(op.maskAt(own.sequence, own.kvHead * group, own.queryCount - 1, token) > Attention::kPaddingMask))
          continue;
        readHead(params, operand, (ofQueries ? own.firstQuery : own.firstKey) + token,
                 ofQueries ? own.kvHead * group + run % group : own.kvHead, row);
        size = 0;
        forEachQuadOfWarp(op.headWidth,
                          [&](uint32_t channel) { size = max(size, largestBitsOf(load<Quad>(row + channel))); });
        size = largestAcross(size);
      }
      if (laneIndex() == 0) sizes[run] = __uint_as_float(min(size, kInfinityBits));
    }
    __syncthreads();
    return __popc(__ballot_sync(kAllLanes, laneIndex() < runs && sizes[laneIndex()] < INFINITY));
  }

  // Of term(value), over the samples up to that size.
  template <class Term>
  DQ_DEVICE float mean(const float* first, uint32_t stride, float limit, const Term& term) const {
    float sum = 0;
    float kept = 0;
#pragma unroll 1
    for (uint32_t run = 0; run < runs; ++run) kept += sizes[run] <= limit && sizes[run] < INFINITY;
#pragma unroll 1
    for (uint32_t run = 0; run < runs; ++run) {
      if (sizes[run] <= limit && sizes[run] < INFINITY) sum += term(first[run * stride]) * (1 / kept);
    }
    return sum;
  }
};

// By the whole block, into shared memory. `room` has space for a head, the samples' sizes and the samples.
DQ_DEVICE void chooseBasis(const FlashParams& params, const HeadOfSequence& own, float* vectors, float* room) {
  const Attention& op = params.attention;
  const uint32_t width = params.layout.width();
  const bool isInteger = params.layout.format == KvFormat::Bytes;
  const auto forEachChannel = [&](uint32_t count, const auto& body) {
    for (uint32_t channel = threadIdx.x; channel < count; channel += kPrepareThreads) body(channel);
  };
  forEachChannel(params.layout.basisFloats(),
                 [&](uint32_t index) { vectors[index] = index < kQueryFactors * width ? 0 : 1; });
  // Halves are only centred, which pays where a language model's keys share a large bias.
  if (!isInteger && !op.causal) return;

  float* spreads = room;
  const Sample sample{room + width, room + width + kWarp, basis::samplesOf(own.keyCount, op.causal)};
#pragma unroll 1
  for (uint32_t index = op.causal ? kKeys : kQueries; index <= (isInteger ? kValues : kKeys); ++index) {
    const auto operand = static_cast<Operand>(index);
    uint32_t count = 0;
#pragma unroll 1
    for (uint32_t attempt = 0; attempt < 2 && count == 0; ++attempt)
      count = sample.take(params, own, operand, attempt == 0);
    const float limit = basis::kStray * valueOfRank(sample.sizes, sample.runs, count / 2);
    const bool isCentred = operand == kKeys || (operand == kValues && count >= basis::kFewSamples);
    forEachChannel(op.headWidth, [&](uint32_t channel) {
      const float* first = sample.rows + channel;
      const float centre = isCentred ? sample.mean(first, width, limit, [](float value) { return value; }) : 0;
      if (isCentred) vectors[(operand == kKeys ? kKeyCentre : kValueCentre) * width + channel] = centre;
      spreads[channel] = sample.mean(first, width, limit, [=](float value) { return fabsf(value - centre); });
    });
    if (!isInteger) return;
    // One sample has no spread about itself.
    if (isCentred && count <= 1) continue;
    __syncthreads();
    const float median = valueOfRank(spreads, op.headWidth, op.headWidth / 2);
    forEachChannel(op.headWidth, [&](uint32_t channel) {
      vectors[(kQueryFactors + operand) * width + channel] = basis::excessOf(spreads[channel], median, count);
    });
  }
  forEachChannel(width, [&](uint32_t channel) {
    const auto at = [&](BasisVector vector) -> float& { return vectors[vector * width + channel]; };
    const float sign = basis::signOf(channel) / sqrtf(static_cast<float>(width));
    const basis::ChannelFactors factors = basis::factorsOf(sign, at(kQueryFactors), at(kKeyFactors), at(kValueFactors));
    at(kQueryFactors) = factors.query;
    at(kKeyFactors) = factors.key;
    at(kValueFactors) = factors.value;
    at(kOutputFactors) = factors.output;
  });
}

}  // namespace dq::cuda
