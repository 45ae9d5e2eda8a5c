#include "cpu/ops/attention.h"

#include <limits>

#include "core/buffer.h"
#include "cpu/ops/ops.h"

namespace dq::cpu {
namespace {

// Their scores stay in the second-level cache between the two products.
constexpr size_t kTaskQueries = 30;

// Keys are [position / 64][channel][64] and values are [position][channel], so both are right operands as they lie.
struct HeadCache {
  float* keys;
  float* values;
};

HeadCache headCacheAt(float* memory, const KvShape& shape, size_t index) {
  const size_t floats = shape.paddedCapacity() * shape.paddedHeadWidth();
  return {memory + 2 * index * floats, memory + (2 * index + 1) * floats};
}

bool allFinite(const float* values, size_t count) {
  uint32_t bad = 0;
  for (size_t index = 0; index < count; ++index)
    bad |= (std::bit_cast<uint32_t>(values[index]) & kInfinityBits) == kInfinityBits;
  return bad == 0;
}

void appendKv(const Attention& attention, size_t sequence, size_t kvHead, size_t past, HeadCache cache) {
  const size_t width = attention.headWidth;
  const size_t paddedWidth = attention.kvShape().paddedHeadWidth();
  for (size_t token = 0, position = past; token < attention.keyCount; ++token, ++position) {
    const size_t row = sequence * attention.keyCount + token;
    const float* key = attention.keys.data + row * attention.keys.stride + kvHead * width;
    const float* value = attention.values.data + row * attention.values.stride + kvHead * width;
    float* column = cache.keys + position / kPanelRows * kPanelRows * width + position % kPanelRows;
    for (size_t channel = 0; channel < width; ++channel) column[channel * kPanelRows] = key[channel];
    std::copy_n(value, width, cache.values + position * paddedWidth);
    if (allFinite(value, width)) continue;
    // Zero times NaN would reach queries that do not see this token. A NaN in its key reaches only those that do.
    std::fill_n(cache.values + position * paddedWidth, width, 0.0f);
    column[0] = std::numeric_limits<float>::quiet_NaN();
  }
}

// Up to kTaskQueries queries of one head, against `total` keys.
void attendQueries(const Kernels& kernels, const Attention& attention, uint32_t sequence, uint32_t head,
                   uint32_t firstQuery, uint32_t total, HeadCache cache) {
  const uint32_t count = std::min<uint32_t>(kTaskQueries, attention.queryCount - firstQuery);
  const size_t width = attention.headWidth;
  const size_t paddedWidth = attention.kvShape().paddedHeadWidth();
  const size_t firstRow = size_t{sequence} * attention.queryCount + firstQuery;
  const float* queries = attention.queries.data + firstRow * attention.queries.stride + head * width;
  const size_t begin = attention.keysOf(firstQuery, total).begin / kPanelRows * kPanelRows;
  const size_t end = attention.keysOf(firstQuery + count - 1, total).end;
  const size_t padded = roundUp(end - begin, kPanelRows);

  float* scores = threadScratch<ScoreRow>(count * (padded + paddedWidth));
  float* mixed = scores + count * padded;
  for (size_t key = begin; key < end; key += kPanelRows) {
    kernels.ops.multiplyBlock({count, kPanelRows, width, queries, attention.queries.stride, 1, DType::F32,
                               cache.keys + key * width, kPanelRows, scores + (key - begin), padded});
  }
  float sums[kTaskQueries];
  for (uint32_t index = 0, query = firstQuery; index < count; ++index, ++query) {
    sums[index] = exponentiateScores(
        kernels, attention,
        {sequence, head, query, attention.keysOf(query, total), begin, padded, scores + index * padded});
  }
  for (size_t key = begin; key < end; key += kPanelRows) {
    kernels.ops.multiplyBlock({count, paddedWidth, std::min(kPanelRows, end - key), scores + (key - begin), padded, 1,
                               DType::F32, cache.values + key * paddedWidth, paddedWidth, mixed, paddedWidth,
                               key > begin});
  }
  for (size_t index = 0; index < count; ++index) {
    float* out = attention.out + ((firstRow + index) * attention.heads + head) * width;
    const float sum = sums[index];
    if (sum == 0) std::fill_n(out, width, 0.0f);
    for (size_t channel = 0; sum != 0 && channel < width; ++channel)
      out[channel] = mixed[index * paddedWidth + channel] / sum;
  }
}

void attendThroughCache(const Context& context, const Attention& attention) {
  const uint32_t past = attention.pastKeys();
  const auto cacheOf = [&](size_t sequence, size_t kvHead) {
    return headCacheAt(attention.cache, attention.kvShape(), sequence * attention.kvHeads + kvHead);
  };
  // A few tokens take less time than waking another thread does.
  const size_t kvHeads = size_t{attention.sequences} * attention.kvHeads;
  context.forRanges(kvHeads, kTaskQueries / std::max(attention.keyCount, 1u), [&](size_t begin, size_t end) {
    for (size_t index = begin; index < end; ++index) {
      const size_t sequence = index / attention.kvHeads;
      const size_t kvHead = index % attention.kvHeads;
      appendKv(attention, sequence, kvHead, past, cacheOf(sequence, kvHead));
    }
  });
  const size_t runs = divideUp(attention.queryCount, kTaskQueries);
  context.forRanges(size_t{attention.sequences} * attention.heads * runs, 1, [&](size_t task, size_t) {
    const uint32_t sequence = narrow32(task / runs / attention.heads);
    const uint32_t head = narrow32(task / runs % attention.heads);
    attendQueries(context.kernels, attention, sequence, head, narrow32(task % runs * kTaskQueries),
                  past + attention.keyCount, cacheOf(sequence, attention.kvHeadOf(head)));
  });
}

void attendWithoutCache(const Context& context, const Attention& attention) {
  const KvShape shape{1, attention.headWidth, attention.keyCount};
  const size_t heads = size_t{attention.sequences} * attention.heads;
  const size_t runs = divideUp(attention.queryCount, kTaskQueries);
  // A task lays out its own keys and values, so a head is split only until the threads' shares come out even.
  const size_t parts = std::min(divideUp(8 * context.pool.threads(), heads), divideUp(runs, 4));
  context.forRanges(heads * parts, 1, [&](size_t task, size_t) {
    const uint32_t sequence = narrow32(task / parts / attention.heads);
    const uint32_t head = narrow32(task / parts % attention.heads);
    float* memory = threadScratch<HeadCache>(shape.floats());
    std::fill_n(memory, shape.floats(), 0.0f);
    const HeadCache cache = headCacheAt(memory, shape, 0);
    appendKv(attention, sequence, attention.kvHeadOf(head), 0, cache);
    for (size_t index = task % parts; index < runs; index += parts)
      attendQueries(context.kernels, attention, sequence, head, narrow32(index * kTaskQueries), attention.keyCount,
                    cache);
  });
}

}  // namespace

float exponentiateScores(const Kernels& kernels, const Attention& attention, const ScoreRow& row) {
  const size_t count = row.seen.end > row.firstKey ? row.seen.end - row.firstKey : 0;
  if (count > 0 && row.seen.begin == row.firstKey && !attention.hasMask() && attention.scale > 0)
    return kernels.ops.exponentiate(row.scores, count, row.padded, attention.scale).sum;

  // The kernel takes an infinity for a fault, so a hidden key gets the lowest finite score, whose exponential is 0.
  bool seesAny = false;
  for (size_t index = 0; index < count; ++index) {
    const uint32_t key = narrow32(row.firstKey + index);
    const float mask = key < row.seen.begin ? -INFINITY : attention.maskAt(row.sequence, row.head, row.query, key);
    const bool isSeen = mask != -INFINITY;
    row.scores[index] = isSeen ? attention.maskedScore(row.scores[index], mask) : std::numeric_limits<float>::lowest();
    seesAny |= isSeen;
  }
  if (seesAny) return kernels.ops.exponentiate(row.scores, count, row.padded, 1).sum;
  std::fill_n(row.scores, row.padded, 0.0f);
  return 0;
}

void run(const Context& context, const Attention& op) {
  if (op.sequences > 0) op.cache == nullptr ? attendWithoutCache(context, op) : attendThroughCache(context, op);
}

}  // namespace dq::cpu
