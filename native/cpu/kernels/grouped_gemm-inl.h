// Integer GEMM whose scales change along the channels: an exact int32 sum per span, added up in float.

// What the 64 rows contribute to one span.
struct alignas(64) SpanRows {
  float scales[kPanelRows];
  int32_t zeros[kPanelRows];  // with the weight offset
  int32_t sums[kPanelRows];   // of level - zero; only for tokens that keep a zero point
};

struct GroupedChunk {
  const uint8_t* lines;
  size_t lineCount;
  size_t spanLines;
  const SpanRows* spans;
  size_t termsPerToken;
  int weightOffset;
};

template <class Op>
DQ_KERNEL void describeSpan(const Product& product, size_t group, const uint8_t* lines, size_t lineCount,
                            SpanRows& span) {
  for (size_t row = 0; row < kPanelRows; row += kLanes) {
    const Ints zeros = add32(loadZeros(*product.weights, group + row), splat32(product.weightOffset));
    store(span.scales + row, loadScales(*product.weights, group + row));
    store(span.zeros + row, zeros);
    Ints sum = mul32(zeros, splat32(-4 * static_cast<int32_t>(lineCount)));
    for (size_t line = 0; line < lineCount && product.encoding->keepsZeroPoint(); ++line) {
      sum = Op::apply(sum, {loadInts(lines + line * kLineBytes + 4 * row)}, {splat8(1)});
    }
    store(span.sums + row, sum);
  }
}

template <class Op, int Tokens, bool ZeroPoints>
DQ_KERNEL void addGroupedTile(const GroupedChunk chunk, const uint8_t* tokens, const SpanTerms* firstTerms, float* sums,
                              Lookahead& shared) {
  Lookahead lookahead = shared;
  for (size_t first = 0; first < kPanelRows; first += kTileVectors * kLanes) {
    const SpanRows* span = chunk.spans;
    const SpanTerms* terms = firstTerms;
    for (size_t line = 0; line < chunk.lineCount; line += chunk.spanLines, ++span, ++terms) {
      Tile<Op, Tokens> tile;
      tile.forEach([&](Ints& sum, size_t token, size_t row) {
        const SpanTerms& own = terms[token * chunk.termsPerToken];
        if constexpr (ZeroPoints) {
          sum = add32(mul32(loadInts(span->zeros + first + row), splat32(-own.sum)),
                      mul32(loadInts(span->sums + first + row), splat32(-own.zero)));
        } else {
          sum = splat32(-chunk.weightOffset * own.sum);
        }
      });
      tile.accumulate(chunk.lines + line * kLineBytes + 4 * first, tokens + 4 * line,
                      std::min(chunk.spanLines, chunk.lineCount - line), lookahead);
      tile.forEach([&](Ints& sum, size_t token, size_t row) {
        float* total = sums + token * kPanelRows + first + row;
        const Floats scale =
            mul(loadFloats(span->scales + first + row), splat(terms[token * chunk.termsPerToken].scale));
        store(total, mulAdd(toFloats(sum), scale, loadFloats(total)));
      });
    }
  }
  shared.next = lookahead.next;
}

template <class Op, bool ZeroPoints>
void groupedGemmWith(const Product& product, size_t panel, size_t first, size_t count) {
  const WeightView& weights = *product.weights;
  const size_t span = product.encoding->span;
  alignas(64) float sums[kMaxTaskTokens * kPanelRows];
  alignas(64) uint8_t lines[kChunkLines * kLineBytes];
  SpanRows spans[kChunkBytes / kGroupMultiple];
  const auto finish = [&](size_t token, size_t tokens) {
    finishPanel(product.epilogue, sums + token * kPanelRows, panel, first + token, tokens);
  };

  std::fill_n(sums, count * kPanelRows, 0.0f);
  for (size_t channel = 0; channel < weights.width; channel += kChunkBytes) {
    const size_t channels = std::min(kChunkBytes, weights.width - channel);
    const uint8_t* packed = packedAt(weights, panel, channel);
    unpackLevels(weights, packed, channels, product.weightOffset, product.weightOffset, lines);
    for (size_t start = 0; start < channels; start += span) {
      describeSpan<Op>(product, weights.groupAt(panel, channel + start), lines + start / 4 * kLineBytes,
                       std::min(span, channels - start) / 4, spans[start / span]);
    }
    const GroupedChunk chunk{lines, channels / 4, span / 4, spans, product.tokens.spans, product.weightOffset};
    Lookahead lookahead = lookPast<Op>(weights, packed, channels, count);
    const size_t firstSpan = channel / span;
    forEachTile<Op>(
        {product, panel, first, count}, channel / kChunkBytes,
        [&](auto tileTokens, size_t token, const uint8_t* bytes) {
          addGroupedTile<Op, decltype(tileTokens)::value, ZeroPoints>(
              chunk, bytes, product.tokens.termsOf(first + token) + firstSpan, sums + token * kPanelRows, lookahead);
        },
        finish);
  }
}

void groupedGemm(const Product& product, size_t panel, size_t first, size_t count) {
  withIntDot<false>(product.dot, [&]<class Op>(Op) {
    if (product.weights->zeros != nullptr || product.encoding->keepsZeroPoint()) {
      groupedGemmWith<Op, true>(product, panel, first, count);
    } else {
      groupedGemmWith<Op, false>(product, panel, first, count);
    }
  });
}
