// The one attention. Both back ends and the backward pass take this description of it.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>

#include "core/everywhere.h"
#include "core/numbers.h"
#include "formats/panel_layout.h"
#include "ops/rope.h"

namespace dq {

// [sequences][tokens][heads][headWidth], with `stride` elements from one token to the next.
struct TokenRows {
  const void* data;
  uint32_t stride;
  DType dtype = DType::F32;  // only a GPU takes others

  const float* floats(size_t token = 0) const { return static_cast<const float*>(data) + token * stride; }
};

// One sequence's keys and values, and their size on the CPU. cuda/attention_layout.h has that on a GPU.
struct KvShape {
  static constexpr size_t kTileKeys = 128;
  // The CPU keeps these besides: so many vectors for each head, and with 8 bits so many floats for each tile.
  static constexpr size_t kBasisVectors = 7;
  static constexpr size_t kTermFloats = 4 * kTileKeys;

  uint32_t heads;
  uint32_t headWidth;
  uint32_t capacity;  // in tokens
  uint32_t bits = 32;

  constexpr size_t paddedCapacity() const { return roundUp(capacity, kTileKeys); }
  constexpr size_t paddedHeadWidth() const { return roundUp(headWidth, panel::kColumnMultiple); }
  constexpr size_t tileFloats() const {
    return 2 * kTileKeys * paddedHeadWidth() * bits / 32 + (bits == 8 ? kTermFloats : 0);
  }
  constexpr size_t headFloats() const {
    return kBasisVectors * paddedHeadWidth() + divideUp(capacity, kTileKeys) * tileFloats();
  }
  constexpr size_t floats() const { return heads * headFloats(); }
};

// An RMS norm over each head. There is none without a weight.
struct HeadNorm {
  const void* weight;
  DType weightType;
  double epsilon;
  // The call's first tokens may have a weight of their own, as FLUX's text does.
  const void* leadingWeight = nullptr;
  DType leadingType = DType::F32;
  uint32_t leadingTokens = 0;
};

struct KeyRange {
  uint32_t begin;
  uint32_t end;
};

// One sequence's share of a batch of unequal lengths.
struct Span {
  uint32_t first;
  uint32_t count;
  // With a cache: how many tokens that holds already, and where the sequence's list of pages starts among the words.
  uint32_t past;
  uint32_t pages;
  // A prompt is cut wherever a batch is full, which must not change its bits.
  uint32_t isPrompt;
};

// out = softmax(scale * queries keys^T + bias) values. A query that sees no key gets zeros.
struct Attention {
  // Some masks hold the lowest float in place of -Infinity. Raised to this, a score stays above those of hidden keys.
  static constexpr float kLeastMask = -1e38f;
  // A mask at or below this is meant to hide its key.
  static constexpr float kPaddingMask = -1e4f;
  // A score's sum must fit an int32.
  static constexpr uint32_t kWidestIntegerHead = 65536;

  uint32_t sequences;
  uint32_t heads;
  uint32_t kvHeads;  // each serves an equal run of the heads
  uint32_t headWidth;
  uint32_t queryCount;
  uint32_t keyCount;  // of this call, without those in the cache
  float scale;
  bool causal;
  uint32_t window;  // a query sees only keys that are fewer than this many positions away; 0 for all
  TokenRows queries;
  TokenRows keys;
  TokenRows values;
  void* out;  // [sequences][queryCount][heads][headWidth]; it may be the queries
  // The CPU writes only f32, and one token straight after another.
  DType outType = DType::F32;
  uint32_t outStride;

  // The call appends its keys and values to the cache, if there is one. It has a KvShape for each sequence.
  float* cache;
  uint32_t capacity;
  // How many tokens the cache holds already. It lies in memory so that one recorded pass can serve every step.
  const uint32_t* past;

  // With spans, the call has one row of tokens and no masks, and each span attends to itself alone. A cache is then a
  // pool of pages, each a KvShape of one tile. The words are the spans and then their lists of pages.
  const uint32_t* words;
  uint32_t wordCount;
  uint32_t spanCount;
  uint32_t pageCount;

  // The most keys that the cache and the masks have room for.
  uint32_t maxKeys;
  // Both are optional, and are added to the scores. -Infinity hides a key.
  const float* keyMask;  // [sequences][maxKeys]
  const float* bias;
  uint32_t biasStrides[3];  // for a sequence, a head and a query; 0 repeats

  uint32_t bits = 32;  // of keys and values: 16 holds them in f16, and 8 runs both products on integers
  bool holdsBf16;      // all three operands are bf16 numbers, so the CPU's products may be too
  // Queries and keys go through these as they are read. Only the table and the pairs of `rope` count.
  HeadNorm queryNorm;
  HeadNorm keyNorm;
  Rope rope;

  constexpr KvShape kvShape() const { return {kvHeads, headWidth, cache == nullptr ? keyCount : capacity, bits}; }
  constexpr uint32_t kvHeadOf(uint32_t head) const { return head / (heads / kvHeads); }
  constexpr bool hasMask() const { return keyMask != nullptr || bias != nullptr; }

  DQ_EVERYWHERE const Span& spanAt(uint32_t index) const { return reinterpret_cast<const Span*>(words)[index]; }

  // The same attention for the tokens of one span.
  Attention within(const Span& span) const {
    Attention own = *this;
    own.queryCount = own.keyCount = span.count;
    for (TokenRows* rows : {&own.queries, &own.keys, &own.values}) rows->data = rows->floats(span.first);
    own.out = static_cast<float*>(out) + uint64_t{span.first} * heads * headWidth;
    if (rope.pairs > 0) own.rope.table += uint64_t{span.first} * 2 * rope.pairs;
    own.past = cache == nullptr ? nullptr : &span.past;
    own.maxKeys = span.past + span.count;
    return own;
  }

  // The caller has checked the count. The limit only keeps a wrong one inside the arrays.
  DQ_EVERYWHERE uint32_t pastKeys() const {
    if (past == nullptr) return 0;
    return *past < maxKeys - keyCount ? *past : maxKeys - keyCount;
  }

  // The queries stand at the last positions of `total` keys. Neither end falls as the query rises.
  KeyRange keysOf(uint32_t query, uint32_t total) const { return keysOf(query, total, queryCount); }
  DQ_EVERYWHERE KeyRange keysOf(uint32_t query, uint32_t total, uint32_t ownQueries) const {
    const int64_t position = int64_t{total} - ownQueries + query;
    const int64_t begin = window == 0 ? 0 : position - window + 1;
    const int64_t end = causal ? position + 1 : window == 0 ? total : position + window;
    const auto within = [total](int64_t key) { return static_cast<uint32_t>(key < 0 ? 0 : key < total ? key : total); };
    return {within(begin), within(end)};
  }

  DQ_EVERYWHERE float maskAt(uint32_t sequence, uint32_t head, uint32_t query, uint32_t key) const {
    const float padding = keyMask == nullptr ? 0 : keyMask[sequence * maxKeys + key];
    if (bias == nullptr || padding == -INFINITY) return padding;
    return padding + bias[sequence * biasStrides[0] + head * biasStrides[1] + query * biasStrides[2] + key];
  }

  // maskAt() for `count` keys from `first`, in loops that the compiler vectorizes.
  void writeMask(uint32_t sequence, uint32_t head, uint32_t query, size_t first, size_t count, float* mask) const {
    if (keyMask == nullptr) std::fill_n(mask, count, 0.0f);
    if (keyMask != nullptr) std::copy_n(keyMask + sequence * maxKeys + first, count, mask);
    if (bias == nullptr) return;
    const float* own = bias + sequence * biasStrides[0] + head * biasStrides[1] + query * biasStrides[2] + first;
    for (size_t key = 0; key < count; ++key) {
      const float sum = mask[key] + own[key];
      mask[key] = mask[key] == -INFINITY ? -INFINITY : sum;
    }
  }

  float maskedScore(float product, float mask) const {
    return product * scale + (mask < kLeastMask ? kLeastMask : mask);
  }
};

}  // namespace dq
