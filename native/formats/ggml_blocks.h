// The block formats of GGUF files, read as a layer's codes, scales and offsets. No value changes.
#pragma once

#include <cstddef>
#include <cstdint>
#include <string_view>

#include "core/numbers.h"

namespace dq {

struct GgmlFormat {
  static constexpr size_t kMostChannels = 256;

  std::string_view name;
  size_t channels;  // of a block
  size_t blockBytes;
  int bits;
  size_t groupSize;
  DType scaleType;  // of the offsets too
  bool hasOffsets;
  // Writes one code to a byte, and a scale and an offset for each group.
  void (*readBlock)(const uint8_t* block, uint8_t* codes, void* scales, void* offsets);

  size_t codeBytes() const { return channels * static_cast<size_t>(bits) / 8; }
  size_t scaleBytes() const { return channels / groupSize * sizeOf(scaleType); }
};

// By ggml's name, such as Q4_K.
const GgmlFormat& ggmlFormat(std::string_view name);

// Blocks lie in the order of their weights, so `count` of them fill a stretch of each tensor.
void readGgmlBlocks(const GgmlFormat& format, const uint8_t* blocks, size_t count, uint8_t* codes, uint8_t* scales,
                    uint8_t* offsets);

}  // namespace dq
