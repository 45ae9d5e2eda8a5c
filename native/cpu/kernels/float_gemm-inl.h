// GEMM on float tokens, against packed weights or a float matrix.

// Writes one chunk of weights as floats, [channel][64].
DQ_KERNEL void expandLevels(const WeightView& weights, size_t panel, size_t firstChannel, const uint8_t* levels,
                            float* lines) {
  for (size_t channel = 0; channel < kChunkLines; channel += kGroupMultiple) {
    const size_t group = weights.groupAt(panel, firstChannel + channel);
    for (size_t row = 0; row < kPanelRows; row += kLanes) {
      const Floats scales = loadScales(weights, panel, group, row);
      const Floats offsets = loadOffsets(weights, group + row);
      const Floats zeros = toFloats(sub32(splat32(0), loadZeros(weights, group + row)));
      for (size_t quad = channel / 4; quad < channel / 4 + kStepLines; ++quad) {
        const Ints bytes = loadInts(levels + quad * kLineBytes + 4 * row);
        unroll<4>([&](auto byte) {
          const Floats level = mulAdd(toFloats(byteToTop<decltype(byte)::value>(bytes)), splat(kTopByteScale), zeros);
          store(lines + (4 * quad + byte) * kPanelRows + row, mulAdd(level, scales, offsets));
        });
      }
    }
  }
}

// `sums` is [count][64], for the tokens from `first`.
inline void finishFloatSums(const Product& product, float* sums, size_t panel, size_t first, size_t count) {
  for (size_t token = 0; token < count; ++token) {
    const float scale = *product.tokens.termsOf(first + token).scales;
    for (size_t row = 0; row < kPanelRows; ++row) sums[token * kPanelRows + row] *= scale;
  }
  finishPanel(product.epilogue, sums, panel, first, count);
}

struct FloatEnds {
  const float* scales;
  size_t spans;

  DQ_INLINE Floats start(size_t, size_t) const { return splat(0); }
  DQ_INLINE Floats scale(Floats sum, size_t token, size_t) const { return mul(sum, splat(scales[token * spans])); }
};

void floatGemm(const Task& task) {
  const WeightView& weights = *task.product.weights;
  const FloatEnds ends{task.product.tokens.termsOf(task.first).scales, task.product.tokens.spans};
  alignas(64) float lines[kChunkLines * kPanelRows];
  alignas(64) uint8_t levels[kChunkLines * kPanelRows];
  for (size_t channel = 0; channel < weights.width; channel += kChunkLines) {
    if (weights.vectors != nullptr) {
      decodeFloats(weights, task.panel, channel, lines);
    } else {
      unpackChunk(weights, task.panel, channel, kChunkLines, 0, 0, levels);
      expandLevels(weights, task.panel, channel, levels, lines);
    }
    const Lookahead lookahead =
        lookPast<FloatDot>(weights, packedAt(weights, task.panel, channel), kChunkLines, task.count);
    addChunk<FloatDot>(
        task, {channel / kChunkLines, reinterpret_cast<const uint8_t*>(lines), kChunkLines, lookahead, channel == 0},
        ends);
  }
}

void denseGemm(const Task& task) {
  const auto& [product, panel, first, count, sums, twin] = task;
  const FloatPanelsView& weights = product.floatWeights;
  const size_t chunkBytes = kChunkLines * weights.panelRows * sizeOf(weights.dtype);
  const size_t tiles = divideUp(count, kFloatTileTokens);
  std::fill_n(sums, count * kPanelRows, 0.0f);
  for (size_t channel = 0; channel < weights.depth; channel += kChunkLines) {
    const auto* next = static_cast<const uint8_t*>(weights.at(panel, channel)) + chunkBytes;
    // A lone tile is a plain stream, which the hardware prefetches.
    Lookahead lookahead{next, tiles > 1 ? divideUp(chunkBytes, tiles) : 0};
    for (size_t token = 0; token < count; token += kFloatTileTokens) {
      lookahead.step();
      const auto* values = reinterpret_cast<const float*>(product.tokens.chunk(channel / kChunkLines, first + token));
      multiplyBlock({std::min<size_t>(kFloatTileTokens, count - token), weights.panelRows,
                     std::min(kChunkLines, weights.depth - channel), values, kChunkLines, 1, weights.dtype,
                     weights.at(panel, channel), weights.panelRows, sums + token * kPanelRows, kPanelRows, true});
    }
  }
  finishFloatSums(product, sums, panel, first, count);
}
