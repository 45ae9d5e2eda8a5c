// Attention in f32 over a cache, with a running softmax, so that no score reaches global memory.
#pragma once

#include "cuda/kernels/basics.cuh"

namespace dq::cuda {

// A block for each token of each sequence.
DQ_DEVICE void remember(const AttentionParams& params) {
  const uint32_t width = params.heads * params.headWidth;
  const uint32_t position = params.past + blockIdx.x;
  const uint64_t token = (uint64_t{blockIdx.y} * params.count + blockIdx.x) * params.stride;
  const uint64_t sequence = uint64_t{blockIdx.y} * width * params.capacity;
  for (uint32_t channel = threadIdx.x; channel < width; channel += kOpThreads) {
    const uint64_t head = channel / params.headWidth;
    params.keys[sequence + uint64_t{channel} * params.capacity + position] = params.newKeys[token + channel];
    params.values[sequence + (head * params.capacity + position) * params.headWidth + channel % params.headWidth] =
        params.newValues[token + channel];
  }
}

using PerQuery = Floats<kAttentionQueries>;

// What a warp has gathered from its keys.
struct Gathered {
  PerQuery largest;
  PerQuery total;                            // this lane's part, until the end
  PerQuery sums[kAttentionColumns / kWarp];  // of this lane's columns
};

// A block takes eight queries of one head, and 64 of its columns. Its warps take turns at 32 keys, a lane for each.
DQ_DEVICE void attend(const AttentionParams& params) {
  constexpr uint32_t kWarps = kOpThreads / kWarp;
  constexpr float kLowest = -3e38f;
  const uint32_t headWidth = params.headWidth;
  const uint32_t width = params.heads * headWidth;
  // The last queries have the most keys, so they start first.
  const uint32_t first = (gridDim.x - 1 - blockIdx.x) * kAttentionQueries;
  const uint32_t count = min(kAttentionQueries, params.count - first);
  const uint32_t firstColumn = blockIdx.z * kAttentionColumns;
  const uint64_t firstToken = uint64_t{blockIdx.y / params.heads} * params.count + first;
  const uint32_t firstChannel = blockIdx.y % params.heads * headWidth;
  // The last key that the first query sees. Each later one sees one more, if there is one.
  const uint32_t horizon = params.past + (params.causal ? first : params.count - 1);
  const float* keys = params.keys + uint64_t{blockIdx.y} * headWidth * params.capacity;
  const float* values = params.values + uint64_t{blockIdx.y} * headWidth * params.capacity + firstColumn;

  auto* queries = reinterpret_cast<PerQuery*>(sharedMemory);
  PerQuery* weights = queries + headWidth + warpIndex() * kWarp;
  auto* results = reinterpret_cast<float*>(queries + headWidth + kWarps * kWarp);
  for (uint32_t index = threadIdx.x; index < headWidth * kAttentionQueries; index += kOpThreads) {
    const uint32_t query = index % kAttentionQueries;
    const uint32_t channel = index / kAttentionQueries;
    queries[channel][query] =
        query < count ? params.queries[(firstToken + query) * params.stride + firstChannel + channel] : 0;
  }
  __syncthreads();

  Gathered own{};
  unroll<kAttentionQueries>([&](uint32_t query) { own.largest[query] = kLowest; });
  const uint32_t visible = min(horizon + count, params.past + params.count);
  for (uint32_t start = warpIndex() * kWarp; start < visible; start += kOpThreads) {
    const uint32_t key = start + laneIndex();
    PerQuery scores{};
#pragma unroll 8
    for (uint32_t channel = 0; channel < headWidth; ++channel) {
      const float element = keys[uint64_t{channel} * params.capacity + min(key, visible - 1)];
      const PerQuery column = queries[channel];
      unroll<kAttentionQueries>([&](uint32_t query) { scores[query] = fmaf(column[query], element, scores[query]); });
    }
    unroll<kAttentionQueries>([&](uint32_t query) {
      const bool seen = key <= horizon + query && key < visible;
      const float score = scores[query] * params.scale;
      const float largest = fmaxf(own.largest[query], largestAcross(seen ? score : kLowest));
      const float decay = expf(own.largest[query] - largest);
      scores[query] = seen ? expf(score - largest) : 0;
      own.largest[query] = largest;
      own.total[query] = fmaf(own.total[query], decay, scores[query]);
      unroll<kAttentionColumns / kWarp>([&](uint32_t half) { own.sums[half][query] *= decay; });
    });
    weights[laneIndex()] = scores;
    __syncwarp();
#pragma unroll 4
    for (uint32_t index = 0; index < min(kWarp, visible - start); ++index) {
      const PerQuery weight = weights[index];
      // Skipped, not multiplied by zero: a later token's NaN must not reach an earlier one.
      const auto firstQuery = static_cast<int32_t>(start + index - horizon);
      unroll<kAttentionColumns / kWarp>([&](uint32_t half) {
        const uint32_t column = half * kWarp + laneIndex();
        const float element =
            firstColumn + column < headWidth ? values[uint64_t{start + index} * headWidth + column] : 0;
        unroll<kAttentionQueries>([&](uint32_t query) {
          if (static_cast<int32_t>(query) >= firstQuery)
            own.sums[half][query] = fmaf(weight[query], element, own.sums[half][query]);
        });
      });
    }
    __syncwarp();
  }

  // [warp][query][the columns, the largest score, the total]
  const auto resultOf = [&](uint32_t warp, uint32_t query) {
    return results + (warp * kAttentionQueries + query) * (kAttentionColumns + 2);
  };
  unroll<kAttentionQueries>([&](uint32_t query) {
    float* result = resultOf(warpIndex(), query);
    unroll<kAttentionColumns / kWarp>(
        [&](uint32_t half) { result[half * kWarp + laneIndex()] = own.sums[half][query]; });
    const float total = sumAcross(own.total[query]);
    if (laneIndex() < 2) result[kAttentionColumns + laneIndex()] = laneIndex() == 0 ? own.largest[query] : total;
  });
  __syncthreads();
  for (uint32_t index = threadIdx.x; index < count * kAttentionColumns; index += kOpThreads) {
    const uint32_t query = index / kAttentionColumns;
    const uint32_t column = index % kAttentionColumns;
    if (firstColumn + column >= headWidth) continue;
    float largest = kLowest;
    unroll<kWarps>([&](uint32_t warp) { largest = fmaxf(largest, resultOf(warp, query)[kAttentionColumns]); });
    float sum = 0;
    float total = 0;
    unroll<kWarps>([&](uint32_t warp) {
      const float* result = resultOf(warp, query);
      const float decay = expf(result[kAttentionColumns] - largest);
      sum = fmaf(result[column], decay, sum);
      total = fmaf(result[kAttentionColumns + 1], decay, total);
    });
    params.out[(firstToken + query) * width + firstChannel + firstColumn + column] = sum / total;
  }
}

}  // namespace dq::cuda
