// Which sequence a block of an attention's launch works on, and where its keys and values lie.
#pragma once

#include "cuda/attention_layout.h"
#include "cuda/kernels/basics.cuh"

namespace dq::cuda {

// One head of keys, of one sequence or span.
struct HeadOfSequence {
  uint32_t sequence;
  uint32_t kvHead;
  uint32_t firstQuery;
  uint32_t queryCount;
  uint32_t firstKey;
  uint32_t keyCount;  // without those in the cache
  uint32_t past;
  bool isPrompt;
  uint8_t* memory;  // with pages, the head's place in the pool's first
  const uint32_t* pages;

  // The grid has params.runs blocks for each head of each sequence. `spanIndex` counts only if there are spans.
  static DQ_DEVICE HeadOfSequence of(const FlashParams& params, uint32_t spanIndex) {
    const Attention& op = params.attention;
    const uint32_t head = blockIdx.x / params.runs;
    HeadOfSequence own{head / op.kvHeads, head % op.kvHeads};
    own.memory = params.kv + head * params.headBytes;
    if (op.words == nullptr) {
      own.queryCount = op.queryCount;
      own.keyCount = op.keyCount;
      own.firstQuery = own.sequence * op.queryCount;
      own.firstKey = own.sequence * op.keyCount;
      own.past = op.pastKeys();
      return own;
    }
    const Span& span = op.spanAt(spanIndex);
    own.firstQuery = own.firstKey = span.first;
    own.queryCount = own.keyCount = span.count;
    own.isPrompt = span.isPrompt != 0;
    if (op.cache != nullptr) {
      own.past = span.past;
      own.pages = op.words + span.pages;
    } else {
      own.memory +=
          spanIndex * params.layout.headBytes(1) + uint64_t{span.first / kKeyTile} * params.layout.tileBytes();
    }
    return own;
  }

  DQ_DEVICE uint8_t* page(const FlashParams& params, uint32_t index) const {
    return pages == nullptr ? memory : memory + uint64_t{pages[index]} * params.attention.kvHeads * params.headBytes;
  }
  DQ_DEVICE float* basis(const FlashParams& params) const { return reinterpret_cast<float*>(page(params, 0)); }
  DQ_DEVICE uint8_t* tile(const FlashParams& params, uint32_t index) const {
    return page(params, index / kPageTiles) + params.layout.headBytes(pages == nullptr ? index : index % kPageTiles);
  }
};

// Finds the span of a run of `length` rows, and leaves `run` as its place in that span. Each span starts one run after
// where its first row falls, so all have room for a short last run, and a few runs are empty.
DQ_DEVICE uint32_t findSpan(const Attention& op, uint32_t& run, uint32_t rowsOfToken, uint32_t length) {
  if (op.words == nullptr) return 0;
  const auto firstRunOf = [&](uint32_t span) { return op.spanAt(span).first * rowsOfToken / length + span; };
  uint32_t low = 0;
  for (uint32_t high = op.spanCount; high - low > 1;) {
    const uint32_t middle = (low + high) / 2;
    (firstRunOf(middle) <= run ? low : high) = middle;
  }
  run -= firstRunOf(low);
  return low;
}

}  // namespace dq::cuda
