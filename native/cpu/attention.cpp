#include "cpu/attention.h"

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

void remember(const KvCache& cache, size_t head, size_t past, const float* qkv, size_t count) {
  const size_t width = cache.heads * cache.headWidth;
  const HeadCache own = headOf(cache, head);
  for (size_t position = past; position < past + count; ++position, qkv += 3 * width) {
    const float* key = qkv + width + head * cache.headWidth;
    float* column = own.keys + position / kPanelRows * kPanelRows * cache.headWidth + position % kPanelRows;
    for (size_t channel = 0; channel < cache.headWidth; ++channel) column[channel * kPanelRows] = key[channel];
    std::copy_n(key + width, cache.headWidth, own.values + position * cache.paddedHeadWidth());
  }
}

void attendHead(const Kernels& kernels, const KvCache& cache, size_t head, size_t past, const float* qkv, size_t count,
                float scale, float* out) {
  const size_t width = cache.heads * cache.headWidth;
  const size_t mixedWidth = cache.paddedHeadWidth();
  const size_t visible = roundUp(past + count, kPanelRows);
  const HeadCache own = headOf(cache, head);
  float* scores = threadScratch<KvCache>(count * (visible + mixedWidth));
  float* mixed = scores + count * visible;
  for (size_t first = 0; first < visible; first += kPanelRows) {
    kernels.multiplyBlock({count, kPanelRows, cache.headWidth, qkv + head * cache.headWidth, 3 * width, 1, DType::F32,
                           own.keys + first * cache.headWidth, kPanelRows, scores + first, visible});
  }
  float sums[kTaskQueries];
  for (size_t query = 0; query < count; ++query) {
    sums[query] = kernels.exponentiate(scores + query * visible, past + query + 1, visible, scale).sum;
  }
  for (size_t first = 0; first < past + count; first += kPanelRows) {
    kernels.multiplyBlock({count, mixedWidth, std::min(kPanelRows, past + count - first), scores + first, visible, 1,
                           DType::F32, own.values + first * mixedWidth, mixedWidth, mixed, mixedWidth, first > 0});
  }
  for (size_t query = 0; query < count; ++query) {
    float* row = out + query * width + head * cache.headWidth;
    for (size_t channel = 0; channel < cache.headWidth; ++channel)
      row[channel] = mixed[query * mixedWidth + channel] / sums[query];
  }
}

}  // namespace

void attend(const Context& context, const KvCache& cache, size_t past, const float* qkv, size_t count, float scale,
            float* out) {
  const size_t width = cache.heads * cache.headWidth;
  const size_t runs = divideUp(count, kTaskQueries);
  context.forRanges(cache.heads, 1, [&](size_t head, size_t) { remember(cache, head, past, qkv, count); });
  context.forRanges(cache.heads * runs, 1, [&](size_t task, size_t) {
    const size_t first = task % runs * kTaskQueries;
    attendHead(context.kernels, cache, task / runs, past + first, qkv + first * 3 * width,
               std::min(kTaskQueries, count - first), scale, out + first * width);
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
