#include "cpu/ops/attention.h"

#include <cmath>

#include "core/buffer.h"

namespace dq::cpu {
namespace {

// Their scores stay in the second-level cache between the two products.
constexpr size_t kTaskQueries = 30;

// Keys are [position / 64][channel][64] and values are [position][channel], so both are right operands as they lie.
struct HeadCache {
  float* keys;
  float* values;
};

HeadCache headOf(const KvCache& cache, size_t head) {
  const size_t floats = cache.paddedCapacity() * cache.paddedHeadWidth();
  return {cache.data + 2 * head * floats, cache.data + (2 * head + 1) * floats};
}

// One head's part of some tokens.
struct HeadTokens {
  const float* queries;
  const float* keys;
  const float* values;
  size_t stride;
  float* out;
};

void remember(const KvCache& cache, HeadCache own, size_t past, const HeadTokens& tokens, size_t count) {
  for (size_t token = 0, position = past; token < count; ++token, ++position) {
    const float* key = tokens.keys + token * tokens.stride;
    float* column = own.keys + position / kPanelRows * kPanelRows * cache.headWidth + position % kPanelRows;
    for (size_t channel = 0; channel < cache.headWidth; ++channel) column[channel * kPanelRows] = key[channel];
    std::copy_n(tokens.values + token * tokens.stride, cache.headWidth,
                own.values + position * cache.paddedHeadWidth());
  }
}

// For `count` tokens from `firstToken` on. seenBy(token) is how many keys it sees, and never falls.
template <class SeenBy>
void attendHead(const Kernels& kernels, const KvCache& cache, HeadCache own, const HeadTokens& tokens,
                size_t firstToken, size_t count, float scale, const SeenBy& seenBy) {
  const size_t mixedWidth = cache.paddedHeadWidth();
  const size_t seen = seenBy(firstToken + count - 1);
  const size_t visible = roundUp(seen, kPanelRows);
  float* scores = threadScratch<KvCache>(count * (visible + mixedWidth));
  float* mixed = scores + count * visible;
  for (size_t first = 0; first < visible; first += kPanelRows) {
    kernels.multiplyBlock({count, kPanelRows, cache.headWidth, tokens.queries + firstToken * tokens.stride,
                           tokens.stride, 1, DType::F32, own.keys + first * cache.headWidth, kPanelRows, scores + first,
                           visible});
  }
  float sums[kTaskQueries];
  for (size_t query = 0; query < count; ++query) {
    sums[query] = kernels.exponentiate(scores + query * visible, seenBy(firstToken + query), visible, scale).sum;
  }
  for (size_t first = 0; first < seen; first += kPanelRows) {
    kernels.multiplyBlock({count, mixedWidth, std::min(kPanelRows, seen - first), scores + first, visible, 1,
                           DType::F32, own.values + first * mixedWidth, mixedWidth, mixed, mixedWidth, first > 0});
  }
  for (size_t query = 0; query < count; ++query) {
    float* row = tokens.out + (firstToken + query) * cache.heads * cache.headWidth;
    for (size_t channel = 0; channel < cache.headWidth; ++channel)
      row[channel] = mixed[query * mixedWidth + channel] / sums[query];
  }
}

}  // namespace

void attend(const Context& context, const KvCache& cache, size_t past, const float* qkv, size_t count, float scale,
            float* out) {
  const size_t width = cache.heads * cache.headWidth;
  const size_t runs = divideUp(count, kTaskQueries);
  const auto tokensOf = [&](size_t head) {
    const float* start = qkv + head * cache.headWidth;
    return HeadTokens{start, start + width, start + 2 * width, 3 * width, out + head * cache.headWidth};
  };
  context.forRanges(cache.heads, 1,
                    [&](size_t head, size_t) { remember(cache, headOf(cache, head), past, tokensOf(head), count); });
  context.forRanges(cache.heads * runs, 1, [&](size_t task, size_t) {
    const size_t first = task % runs * kTaskQueries;
    attendHead(context.kernels, cache, headOf(cache, task / runs), tokensOf(task / runs), first,
               std::min(kTaskQueries, count - first), scale, [past](size_t token) { return past + token + 1; });
  });
}

void attend(const Context& context, const FullAttention& attention) {
  const KvCache& shape = attention.shape;
  const size_t count = shape.capacity;
  const size_t width = shape.heads * shape.headWidth;
  const size_t heads = attention.sequences * shape.heads;
  if (heads == 0) return;
  // A task lays out its own keys and values, so a head is split only to give every thread work.
  const size_t parts = std::min(divideUp(2 * context.pool.threads(), heads), divideUp(count, kTaskQueries));
  context.forRanges(heads * parts, 1, [&](size_t task, size_t) {
    const size_t head = task / parts;
    const size_t start = head / shape.heads * count * width + head % shape.heads * shape.headWidth;
    const HeadTokens tokens{attention.queries + start, attention.keys + start, attention.values + start, width,
                            attention.out + start};
    KvCache cache{1, shape.headWidth, count};
    cache.data = threadScratch<FullAttention>(cache.floats());
    std::fill_n(cache.data, cache.floats(), 0.0f);
    remember(cache, headOf(cache, 0), 0, tokens, count);
    for (size_t first = task % parts * kTaskQueries; first < count; first += parts * kTaskQueries) {
      attendHead(context.kernels, shape, headOf(cache, 0), tokens, first, std::min(kTaskQueries, count - first),
                 attention.scale, [count](size_t) { return count; });
    }
  });
}

void logProbabilities(const Context& context, const float* logits, size_t count, size_t classes,
                      const uint32_t* targets, double* out) {
  const size_t padded = roundUp(classes, kWidthMultiple);
  context.forRanges(count, 4, [&](size_t begin, size_t end) {
    float* scratch = threadScratch<Exponentials>(padded);
    for (size_t index = begin; index < end; ++index) {
      const float* row = logits + index * classes;
      std::copy_n(row, classes, scratch);
      const Exponentials exponentials = context.kernels.exponentiate(scratch, classes, padded, 1);
      out[index] = double{row[targets[index]]} - exponentials.largest - std::log(double{exponentials.sum});
    }
  });
}

}  // namespace dq::cpu
