// Attention in f32 over a cache, with a running softmax, so that no score reaches global memory.
#pragma once

#include "cuda/kernels/basics.cuh"

namespace dq::cuda {

// Where a sequence's keys and values lie.
struct KvPlaces {
  struct Place {
    float* keys;
    float* values;
    uint32_t slot;
  };

  const AttentionParams& params;
  const uint32_t* pages;
  uint32_t sequence;
  uint32_t firstSlot;

  DQ_DEVICE KvPlaces(const AttentionParams& all, uint32_t ownSequence, const Span* span)
      : params(all),
        pages(span != nullptr && all.attention.cache != nullptr ? all.attention.words + span->pages : nullptr),
        sequence(ownSequence),
        firstSlot(span != nullptr && pages == nullptr ? span->first : 0) {}

  DQ_DEVICE Place at(uint32_t key) const {
    constexpr auto kPageKeys = static_cast<uint32_t>(KvShape::kTileKeys);
    float* keys = params.cache + (pages == nullptr ? sequence : pages[key / kPageKeys]) * params.floatsEach;
    return {keys, keys + params.floatsEach / 2, pages == nullptr ? firstSlot + key : key % kPageKeys};
  }
};

// The span that holds the `index`th run of `length` tokens, or null. It leaves `index` as the run's place in the span.
DQ_DEVICE const Span* findSpan(const Attention& op, uint32_t& index, uint32_t length) {
  for (uint32_t each = 0; each < op.spanCount; ++each) {
    const uint32_t runs = (op.spanAt(each).count + length - 1) / length;
    if (index < runs) return &op.spanAt(each);
    index -= runs;
  }
  return nullptr;
}

// A block for each token of each sequence.
DQ_DEVICE void appendKv(const AttentionParams& params) {
  const Attention& op = params.attention;
  uint32_t token = blockIdx.x % op.keyCount;
  const Span* span = findSpan(op, token, 1);
  if (span == nullptr && op.words != nullptr) return;
  const uint32_t past = span == nullptr ? op.pastKeys() : span->past;
  const uint64_t row = span == nullptr ? blockIdx.x : span->first + token;
  const auto [keys, values, slot] = KvPlaces(params, blockIdx.x / op.keyCount, span).at(past + token);
  const float* key = op.keys.data + row * op.keys.stride;
  const float* value = op.values.data + row * op.values.stride;
  for (uint32_t channel = threadIdx.x; channel < op.kvHeads * op.headWidth; channel += kOpThreads) {
    const uint64_t head = channel / op.headWidth;
    keys[uint64_t{channel} * params.capacity + slot] = key[channel];
    values[(head * params.capacity + slot) * op.headWidth + channel % op.headWidth] = value[channel];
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
  const Attention& all = params.attention;
  const uint32_t runs = (all.queryCount + kAttentionQueries - 1) / kAttentionQueries + all.spanCount;
  // The last queries have the most keys, so they start first.
  uint32_t run = runs - 1 - blockIdx.x % runs;
  const Span* span = findSpan(all, run, kAttentionQueries);
  if (span == nullptr && all.words != nullptr) return;
  const Attention op = span == nullptr ? all : all.within(*span);
  const uint32_t headWidth = op.headWidth;
  const uint32_t width = op.heads * headWidth;
  const uint32_t first = run * kAttentionQueries;
  const uint32_t count = min(kAttentionQueries, op.queryCount - first);
  const uint32_t sequence = blockIdx.x / runs / op.heads;
  const uint32_t head = blockIdx.x / runs % op.heads;
  const uint32_t firstColumn = blockIdx.y * kAttentionColumns;
  const uint64_t firstToken = uint64_t{sequence} * op.queryCount + first;
  const uint32_t firstChannel = head * headWidth;
  const uint32_t keyCount = op.pastKeys() + op.keyCount;
  const KvPlaces places(params, sequence, span);
  const uint64_t headStart = uint64_t{op.kvHeadOf(head)} * headWidth * params.capacity;

  __shared__ KeyRange ranges[kAttentionQueries];
  if (threadIdx.x < kAttentionQueries)
    ranges[threadIdx.x] = threadIdx.x < count ? op.keysOf(first + threadIdx.x, keyCount) : KeyRange{};
  auto* queries = reinterpret_cast<PerQuery*>(sharedMemory);
  PerQuery* weights = queries + headWidth + warpIndex() * kWarp;
  auto* results = reinterpret_cast<float*>(queries + headWidth + kWarps * kWarp);
  for (uint32_t index = threadIdx.x; index < headWidth * kAttentionQueries; index += kOpThreads) {
    const uint32_t query = index % kAttentionQueries;
    const uint32_t channel = index / kAttentionQueries;
    queries[channel][query] =
        query < count ? op.queries.data[(firstToken + query) * op.queries.stride + firstChannel + channel] : 0;
  }
  __syncthreads();

  Gathered own{};
  unroll<kAttentionQueries>([&](uint32_t query) { own.largest[query] = kLowest; });
  const uint32_t visible = ranges[count - 1].end;
  for (uint32_t start = (ranges[0].begin / kWarp + warpIndex()) * kWarp; start < visible; start += kOpThreads) {
    const uint32_t key = start + laneIndex();
    // A warp's keys lie in one page.
    const KvPlaces::Place place = places.at(start);
    const float* keys = place.keys + headStart + place.slot + min(key, visible - 1) - start;
    const float* values = place.values + headStart + uint64_t{place.slot} * headWidth + firstColumn;
    PerQuery scores{};
#pragma unroll 8
    for (uint32_t channel = 0; channel < headWidth; ++channel) {
      const float element = keys[uint64_t{channel} * params.capacity];
      const PerQuery column = queries[channel];
      unroll<kAttentionQueries>([&](uint32_t query) { scores[query] = fmaf(column[query], element, scores[query]); });
    }
    unroll<kAttentionQueries>([&](uint32_t query) {
      const bool inRange = key >= ranges[query].begin && key < ranges[query].end;
      const float mask = inRange ? op.maskAt(sequence, head, first + query, key) : -INFINITY;
      const bool seen = mask != -INFINITY;
      const float score = op.maskedScore(scores[query], mask);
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
      unroll<kAttentionColumns / kWarp>([&](uint32_t half) {
        const uint32_t column = half * kWarp + laneIndex();
        const float element = firstColumn + column < headWidth ? values[index * headWidth + column] : 0;
        unroll<kAttentionQueries>([&](uint32_t query) {
          // Skipped, not multiplied by zero: the NaN of a hidden token must not reach this one.
          if (weight[query] != 0) own.sums[half][query] = fmaf(weight[query], element, own.sums[half][query]);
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
    op.out[(firstToken + query) * width + firstChannel + firstColumn + column] = total == 0 ? 0 : sum / total;
  }
}

}  // namespace dq::cuda
