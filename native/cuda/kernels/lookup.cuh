// Rows of an embedding table, read from the layout that the GEMMs use, so that one copy serves as the head too.
#pragma once

#include "cuda/code_places.h"
#include "cuda/kernels/basics.cuh"

namespace dq::cuda {

DQ_DEVICE float termAt(const uint8_t* terms, DType dtype, uint32_t index) {
  if (dtype == DType::F32) return reinterpret_cast<const float*>(terms)[index];
  return widen(dtype, Words<1>{reinterpret_cast<const uint16_t*>(terms)[index]})[0];
}

// `row` counts within the panel, and `channel` within the block. Weights::packFloats() gives the places.
DQ_DEVICE float floatWeightAt(const LookupParams& params, const uint8_t* block, uint32_t row, uint32_t channel) {
  const uint32_t line = row % 8 / 2 * kSteps + channel / kStepChannels;
  const uint32_t lane = row / 8 * 4 + channel % kStepChannels / 4;
  const uint8_t* halves = block + wordAt(line, 4 * lane + (channel & 2) + row % 2);
  const float high = termAt(halves, DType::F16, channel % 2);
  return params.layout.lines == kPartLines ? high
                                           : high + termAt(halves + kPartLines * kLineBytes, DType::F16, channel % 2);
}

DQ_DEVICE float codedWeightAt(const LookupParams& params, const uint8_t* block, uint32_t row, uint32_t channel,
                              uint32_t t, uint32_t step, uint32_t index) {
  const WeightBlock& layout = params.layout;
  const auto bits = static_cast<int>(layout.lines);
  const uint8_t* lane = block + 16 * (row / 8 * 4 + t);
  const uint32_t run = row % 8 / 2 * kSteps + step;
  uint32_t code = bits == 8 ? lane[bytesAt(run) + index] : 0;
  forEachField(bits, run, [&](const CodeField& field) {
    code |= ((load<uint32_t>(lane + field.offset) >> field.wordShift & field.mask) >> 4 * index & 15)
            << field.codeShift;
  });
  if (storesSigned(params.scheme, bits)) code ^= 1u << (bits - 1);
  int level = bits <= kMaxTableBits ? params.levels[code] : static_cast<int>(code) - (1 << (bits - 1));
  const uint32_t span = params.scheme.span == 0 ? 0 : channel / params.scheme.span;
  if (layout.hasZeros) level -= static_cast<int8_t>(block[layout.zerosAt(span) + row]);
  const float scale = layout.scaleBytes == 0 ? 1 : termAt(block + layout.scalesAt(span), params.scaleType, row);
  const float offset = layout.hasOffsets ? termAt(block + layout.offsetsAt(span), params.scaleType, row) : 0;
  return static_cast<float>(level) * scale + offset;
}

// Writes the row in the basis of its codes.
DQ_DEVICE void decodeRow(const LookupParams& params, uint32_t id, float* values) {
  const uint32_t row = id % kPanelRows;
  const float factor = params.rowScales[id] * params.gain;
  const auto blockAt = [&](uint32_t block) {
    return params.weights + (uint64_t{block} * params.panels + id / kPanelRows) * params.layout.bytes();
  };
  if (params.scheme.codes == Codes::Floats) {
    for (uint32_t channel = threadIdx.x; channel < params.transform.width; channel += kOpThreads)
      values[channel] =
          factor * floatWeightAt(params, blockAt(channel / kBlockChannels), row, channel % kBlockChannels);
    return;
  }
  // The row's four lanes hold it mixed with its neighbour, so half of their entries are wanted.
  for (uint32_t entry = threadIdx.x; entry < 2 * params.transform.width; entry += kOpThreads) {
    const uint32_t block = entry / (2 * kBlockChannels);
    const uint32_t t = entry / 32 % 4;
    const uint32_t step = entry / 8 % kSteps;
    const CodePlace place = placeOf(params.scheme.codes, t, step, entry % 8);
    if (place.half != row % 2) continue;
    values[block * kBlockChannels + place.channel] =
        factor * codedWeightAt(params, blockAt(block), row, place.channel, t, step, entry % 8);
  }
}

// As cpu::Transform::undoRow(), for Hadamard rounds and an order. Returns the one of the two buffers that has the
// result.
DQ_DEVICE const float* undoTransform(const TransformParams& transform, float* values, float* spare) {
  const auto forEach = [](uint32_t count, const auto& body) {
    for (uint32_t index = threadIdx.x; index < count; index += kOpThreads) body(index);
    __syncthreads();
  };
  const auto reorder = [&](const auto& move) {
    forEach(transform.width, move);
    float* result = spare;
    spare = values;
    values = result;
  };
  if (transform.order != nullptr) reorder([&](uint32_t index) { spare[transform.order[index]] = values[index]; });
  for (uint32_t round = transform.rounds; round-- > 0;) {
    for (uint32_t half = 1; half < transform.blockSize; half *= 2) {
      forEach(transform.width / 2, [&](uint32_t pair) {
        float* low = values + (pair + (pair & ~(half - 1)));
        const float sum = low[0] + low[half];
        low[half] = low[0] - low[half];
        low[0] = sum;
      });
    }
    const uint32_t first = round * transform.width;
    const float factor = 1 / sqrtf(static_cast<float>(transform.blockSize));
    forEach(transform.width, [&](uint32_t index) {
      values[index] *= (transform.signs[(first + index) / 8] >> index % 8 & 1) != 0 ? -factor : factor;
    });
    if (transform.permutation == nullptr) continue;
    // The first round's permutation is stored inverted.
    reorder([&](uint32_t index) {
      const uint32_t other = transform.permutation[first + index];
      spare[round == 0 ? index : other] = values[round == 0 ? other : index];
    });
  }
  return values;
}

DQ_DEVICE void lookUp(const LookupParams& params) {
  const TransformParams& transform = params.transform;
  auto* decoded = reinterpret_cast<float*>(sharedMemory);
  decodeRow(params, min(params.ids[blockIdx.x], params.rows - 1), decoded);
  __syncthreads();
  const float* values = undoTransform(transform, decoded, decoded + transform.width);
  float* out = params.out + uint64_t{blockIdx.x} * params.columns;
  for (uint32_t channel = threadIdx.x; channel < params.columns; channel += kOpThreads) {
    const float value = transform.factors == nullptr ? values[channel] : values[channel] * transform.factors[channel];
    out[channel] = params.adds ? out[channel] + value : value;
  }
}

}  // namespace dq::cuda
