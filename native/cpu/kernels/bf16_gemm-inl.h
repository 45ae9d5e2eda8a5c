// GEMM on bf16 tokens. Levels less their zero points are bf16 numbers too, and scales wait for the f32 sum of each
// span. So every product is exact, as it is in the f32 GEMM.

#ifdef DQ_BF16_DOTS
struct Bf16Dot : FloatDot {
  static constexpr size_t kLaneChannels = 2;
  DQ_INLINE static Floats apply(Floats sum, const Floats (&w)[1], const Floats (&x)[1]) {
    return dotBf16(sum, asInts(w[0]), asInts(x[0]));
  }
};

inline constexpr size_t kBf16Chunk = kChunkLines * Bf16Dot::kLaneChannels;

struct Bf16Chunk {
  alignas(64) uint8_t lines[kChunkLines * kLineBytes];
  alignas(64) float scales[kBf16Chunk / kGroupMultiple][kPanelRows];
  size_t lineCount;
  size_t spanLines;
};

DQ_KERNEL void pairLevels(const WeightView& shared, size_t panel, size_t first, Bf16Chunk& chunk) {
  const WeightView weights = shared;
  alignas(64) uint8_t levels[kBf16Chunk * kPanelRows];
  unpackChunk(weights, panel, first, 2 * chunk.lineCount, 0, 0, levels);
  for (size_t begin = 0, span = 0; begin < chunk.lineCount; begin += chunk.spanLines, ++span) {
    const size_t group = weights.groupAt(panel, first + 2 * begin);
    for (size_t row = 0; row < kPanelRows; row += kLanes) {
      store(chunk.scales[span] + row, loadScales(weights, panel, group, row));
      const Floats zeros = toFloats(sub32(splat32(0), loadZeros(weights, group + row)));
      for (size_t line = begin; line < std::min(begin + chunk.spanLines, chunk.lineCount); line += 2) {
        const Ints bytes = loadInts(levels + line / 2 * kLineBytes + 4 * row);
        Ints exact[4];
        unroll<4>([&](auto byte) {
          exact[byte] = asInts(mulAdd(toFloats(byteToTop<decltype(byte)::value>(bytes)), splat(kTopByteScale), zeros));
        });
        store(chunk.lines + line * kLineBytes + 4 * row, bitOr(shiftRight<16>(exact[0]), exact[1]));
        store(chunk.lines + (line + 1) * kLineBytes + 4 * row, bitOr(shiftRight<16>(exact[2]), exact[3]));
      }
    }
  }
}

DQ_KERNEL void pairFloats(const FloatPanelsView& weights, size_t panel, size_t first, Bf16Chunk& chunk) {
  const auto* from = static_cast<const uint16_t*>(weights.at(panel, first));
  const size_t channels = weights.depth - first;
  std::fill_n(chunk.scales[0], kPanelRows, 1.0f);
  for (size_t line = 0; line < chunk.lineCount; ++line) {
    for (size_t row = 0; row < kPanelRows; row += kLanes) {
      const auto at = [&](size_t channel) {
        return channel < channels ? loadU16(from + channel * kPanelRows + row) : splat32(0);
      };
      store(chunk.lines + line * kLineBytes + 4 * row, bitOr(at(2 * line), shiftLeft<16>(at(2 * line + 1))));
    }
  }
}

template <int Tokens>
DQ_KERNEL void addBf16Tile(const Bf16Chunk& chunk, const uint8_t* tokens, float* sums, Lookahead& shared) {
  static_assert(kTileVectors * kLanes == kPanelRows);
  Lookahead lookahead = shared;
  for (size_t line = 0, span = 0; line < chunk.lineCount; line += chunk.spanLines, ++span) {
    Tile<Bf16Dot, Tokens> tile;
    tile.forEach([&](Floats& sum, size_t, size_t) { sum = splat(0); });
    tile.accumulate(chunk.lines + line * kLineBytes, tokens + 4 * line,
                    std::min(chunk.spanLines, chunk.lineCount - line), lookahead);
    float* totals = opaque(sums);
    tile.forEach([&](Floats& sum, size_t token, size_t row) {
      float* total = totals + token * kPanelRows + row;
      store(total, mulAdd(sum, loadFloats(chunk.scales[span] + row), loadFloats(total)));
    });
  }
  shared.next = lookahead.next;
}

void bf16Gemm(const Task& task) {
  const auto& [product, panel, first, count, sums, twin] = task;
  const TokenEncoding& encoding = *product.encoding;
  startAtOffsets(task, [&tokens = task.product.tokens](size_t token, size_t span) {
    return *tokens.termsOf(token, span).floatSums;
  });
  Bf16Chunk chunk;
  chunk.spanLines = product.weights == nullptr ? kChunkLines : std::min(encoding.span, kBf16Chunk) / 2;
  for (size_t channel = 0; channel < encoding.width; channel += kBf16Chunk) {
    const size_t channels = std::min(kBf16Chunk, encoding.width - channel);
    const size_t chunksLeft = chunksFrom<Bf16Dot>(task, channel / kBf16Chunk);
    chunk.lineCount = channels / 2;
    Lookahead lookahead;
    if (product.weights != nullptr) {
      pairLevels(*product.weights, panel, channel, chunk);
      lookahead = lookPast<Bf16Dot>(*product.weights, packedAt(*product.weights, panel, channel), kBf16Chunk, count);
    } else {
      pairFloats(product.floatWeights, panel, channel, chunk);
      const size_t steps = divideUp(count, Bf16Dot::kTokens) * (kChunkLines / kStepLines);
      lookahead = {static_cast<const uint8_t*>(product.floatWeights.at(panel, channel)) + sizeof chunk.lines,
                   divideUp(sizeof chunk.lines, steps)};
    }
    for (size_t token = 0; token < count; token += Bf16Dot::kTokens) {
      const size_t tokens = std::min<size_t>(Bf16Dot::kTokens, count - token);
      const uint8_t* values = product.tokens.chunk(channel / kBf16Chunk, first + token);
      float* own = sums + token * kPanelRows;
      if (chunksLeft == 2) prefetchOutputs(product.epilogue, panel, first + token, tokens);
      withConstant<1, Bf16Dot::kTokens>(static_cast<int>(tokens), [&](auto height) {
        addBf16Tile<decltype(height)::value>(chunk, values, own, lookahead);
      });
      if (chunksLeft == 1) finishFloatSums(product, own, panel, first + token, tokens);
    }
  }
}
#endif
