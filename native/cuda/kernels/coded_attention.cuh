// Attention on integer codes, with dp4a. One launch codes the operands, and one has a block for each query.
#pragma once

#include "cuda/kernels/basics.cuh"

namespace dq::cuda {

// By one warp.
DQ_DEVICE CodedRow codeRow(const CodedAttention& attention, uint32_t sequence, uint32_t site, const float* values,
                           uint32_t stride, uint32_t depth, uint32_t* words) {
  float least = INFINITY;
  float greatest = -INFINITY;
  float poison = 0;
  for (uint32_t at = laneIndex(); at < depth; at += kWarp) {
    const float value = values[at * stride];
    least = fminf(least, value);
    greatest = fmaxf(greatest, value);
    poison += 0 * value;
  }
  least = acrossLanes(least, kWarp, [](float a, float b) { return fminf(a, b); });
  greatest = acrossLanes(greatest, kWarp, [](float a, float b) { return fmaxf(a, b); });
  const AffineGrid grid = attention.grids == nullptr ? AffineGrid::spanning(least, greatest, attention.top)
                                                     : attention.grids[sequence * CodedAttention::kSites + site];
  int32_t sum = 0;
  for (uint32_t first = 4 * laneIndex(); first < depth; first += 4 * kWarp) {
    uint32_t word = 0;
    unroll<4>([&](uint32_t index) {
      const int32_t byte =
          first + index < depth ? attention.byteOf(values[(first + index) * stride], grid.offset, grid.inverse()) : 0;
      word |= static_cast<uint32_t>(byte & 255) << 8 * index;
      sum += byte;
    });
    words[first / 4] = word;
  }
  return attention.rowOf(grid, sumAcross(sum, kWarp), sumAcross(poison, kWarp));
}

DQ_DEVICE void codeOperands(const CodedAttentionParams& params) {
  const CodedAttention& attention = params.attention;
  const uint32_t index = blockIdx.x * (kOpThreads / kWarp) + warpIndex();
  const uint32_t head = index / params.rowsOfHead();
  const uint32_t row = index % params.rowsOfHead();
  if (head >= attention.sequences * attention.heads) return;
  const uint32_t site = min(row / attention.tokens, 2u);
  const uint32_t place = row - site * attention.tokens;
  const uint32_t width = attention.heads * attention.headWidth;
  const uint32_t sequence = head / attention.heads;
  const bool isColumn = site == CodedAttention::kValues;
  const float* values = (site == 0  ? attention.inputs[0]
                         : isColumn ? attention.inputs[2]
                                    : attention.inputs[1]) +
                        sequence * attention.tokens * width + head % attention.heads * attention.headWidth +
                        place * (isColumn ? 1 : width);
  const CodedRow coded =
      codeRow(attention, sequence, site, values, isColumn ? width : 1,
              isColumn ? attention.tokens : attention.headWidth, params.words + params.firstWord(head, row));
  if (laneIndex() == 0) params.rows[index] = coded;
}

// Shared memory has a float and a byte for each token.
DQ_DEVICE void attendCoded(const CodedAttentionParams& params) {
  __shared__ float slots[2][kOpThreads / kWarp];
  __shared__ CodedRow ofProbabilities;
  const CodedAttention& attention = params.attention;
  const uint32_t tokens = attention.tokens;
  const uint32_t head = blockIdx.x / tokens;
  const uint32_t query = blockIdx.x % tokens;
  const uint32_t sequence = head / attention.heads;
  const CodedRow* rows = params.rows + head * params.rowsOfHead();
  const auto productWith = [&](const CodedRow& own, const uint32_t* words, uint32_t row, uint32_t depth) {
    const uint32_t* others = params.words + params.firstWord(head, row);
    int32_t dot = 0;
    for (uint32_t word = 0; 4 * word < depth; ++word)
      dot = __dp4a(static_cast<int32_t>(words[word]), static_cast<int32_t>(others[word]), dot);
    return productOf(own, rows[row], dot, depth);
  };
  auto* probabilities = reinterpret_cast<float*>(sharedMemory);
  auto* words = reinterpret_cast<uint32_t*>(probabilities + tokens);

  float largest = -INFINITY;
  for (uint32_t key = threadIdx.x; key < tokens; key += kOpThreads) {
    probabilities[key] =
        productWith(rows[query], params.words + params.firstWord(head, query), tokens + key, attention.headWidth);
    largest = fmaxf(largest, probabilities[key]);
  }
  largest = acrossBlock(largest, kOpThreads, slots[0], [](float a, float b) { return fmaxf(a, b); });
  float total = 0;
  for (uint32_t key = threadIdx.x; key < tokens; key += kOpThreads)
    total += probabilities[key] = expf((probabilities[key] - largest) * attention.scale);
  total = acrossBlock(total, kOpThreads, slots[1], [](float a, float b) { return a + b; });
  for (uint32_t key = threadIdx.x; key < tokens; key += kOpThreads) probabilities[key] *= 1 / total;
  __syncthreads();
  if (warpIndex() == 0) {
    const CodedRow coded =
        codeRow(attention, sequence, CodedAttention::kProbabilities, probabilities, 1, tokens, words);
    if (laneIndex() == 0) ofProbabilities = coded;
  }
  __syncthreads();
  float* out =
      attention.out + ((sequence * tokens + query) * attention.heads + head % attention.heads) * attention.headWidth;
  for (uint32_t channel = threadIdx.x; channel < attention.headWidth; channel += kOpThreads)
    out[channel] = productWith(ofProbabilities, words, 2 * tokens + channel, tokens);
}

}  // namespace dq::cuda
