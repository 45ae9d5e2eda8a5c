// Integer GEMM whose scales change along the channels: an exact int32 sum per span, added up in float.

// What the 64 rows contribute to one span.
struct alignas(64) SpanRows {
  float scales[kPanelRows];
  int32_t zeros[kPanelRows];  // with the weight offset
  // Minus the rows' own term in PairedDot; or, for tokens that keep a zero point, the sum of level - zero.
  int32_t sums[kPanelRows];
};

struct GroupedChunk {
  const uint8_t* lines;
  size_t lineCount;
  size_t spanLines;
  const SpanRows* spans;
  size_t termsPerToken;
  int weightOffset;
};

template <class Op, bool ZeroPoints>
DQ_KERNEL void describeSpan(const Product& product, size_t panel, size_t group, const uint8_t* lines, size_t lineCount,
                            SpanRows& span) {
  const WeightView weights = *product.weights;
  for (size_t row = 0; row < kPanelRows; row += kLanes) {
    store(span.scales + row, loadScales(weights, panel, group, row));
    if constexpr (kIsPaired<Op>) {
      store(span.sums + row, sub32(splat32(0), addRowPairs(splat32(0), lines + 4 * row, lineCount)));
    } else if constexpr (ZeroPoints) {
      const Ints zeros = add32(loadZeros(weights, group + row), splat32(product.weightOffset));
      store(span.zeros + row, zeros);
      Ints sum = mul32(zeros, splat32(-4 * static_cast<int32_t>(lineCount)));
      for (size_t line = 0; line < lineCount && product.encoding->keepsZeroPoint(); ++line) {
        sum = Op::apply(sum, {loadInts(lines + line * kLineBytes + 4 * row)}, {splat8(1)});
      }
      store(span.sums + row, sum);
    }
  }
}

template <class Op, int Tokens, bool ZeroPoints>
DQ_KERNEL void addGroupedTile(const GroupedChunk& source, const uint8_t* tokens, const SpanTerms& firstTerms,
                              float* sums, Lookahead& shared) {
  const GroupedChunk chunk = source;
  const SpanTerms terms = firstTerms;
  Lookahead lookahead = shared;
  for (size_t first = 0; first < kPanelRows; first += kTileVectors * kLanes) {
    for (size_t line = 0, index = 0; line < chunk.lineCount; line += chunk.spanLines, ++index) {
      const SpanRows& span = chunk.spans[index];
      const auto termOf = [&](const auto* array, size_t token) { return array[token * chunk.termsPerToken + index]; };
      Tile<Op, Tokens> tile;
      // Each sum starts at minus all that offsets, zero points and pairing will add to it.
      if constexpr (kIsPaired<Op>) {
        tile.forEach([&](Ints& sum, size_t token, size_t row) {
          sum = sub32(loadInts(span.sums + first + row), splat32(termOf(terms.pairSums, token)));
        });
      } else if constexpr (ZeroPoints) {
        tile.forEach([&](Ints& sum, size_t token, size_t row) {
          sum = mul32(loadInts(span.zeros + first + row), splat32(-termOf(terms.sums, token)));
        });
        if (terms.zeros != nullptr) {
          tile.forEach([&](Ints& sum, size_t token, size_t row) {
            sum = sub32(sum, mul32(loadInts(span.sums + first + row), splat32(termOf(terms.zeros, token))));
          });
        }
      } else {
        tile.forEach(
            [&](Ints& sum, size_t token, size_t) { sum = splat32(-chunk.weightOffset * termOf(terms.sums, token)); });
      }
      tile.accumulate(chunk.lines + line * kLineBytes + 4 * first, tokens + 4 * line,
                      std::min(chunk.spanLines, chunk.lineCount - line), lookahead);
      Floats rowScales[kTileVectors];
      unroll<kTileVectors>([&](auto vector) { rowScales[vector] = loadFloats(span.scales + first + vector * kLanes); });
      unroll<Tokens>([&](auto token) {
        const Floats tokenScale = splat(termOf(terms.scales, token));
        unroll<kTileVectors>([&](auto vector) {
          float* total = sums + token * kPanelRows + first + vector * kLanes;
          store(total,
                mulAdd(toFloats(tile.sums[token][vector]), mul(rowScales[vector], tokenScale), loadFloats(total)));
        });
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
    unpackFor<Op>(product, packed, channels, lines);
    for (size_t start = 0, index = 0; start < channels; start += span, ++index) {
      describeSpan<Op, ZeroPoints>(product, panel, weights.groupAt(panel, channel + start),
                                   lines + start / 4 * kLineBytes, std::min(span, channels - start) / 4, spans[index]);
    }
    const GroupedChunk chunk{lines, channels / 4, span / 4, spans, product.tokens.spans, product.weightOffset};
    Lookahead lookahead = lookPast<Op>(weights, packed, channels, count);
    const size_t firstSpan = channel / span;
    forEachTile<Op>(
        {product, panel, first, count}, channel / kChunkBytes,
        [&](auto tileTokens, size_t token, const uint8_t* bytes) {
          addGroupedTile<Op, decltype(tileTokens)::value, ZeroPoints>(
              chunk, bytes, product.tokens.termsOf(first + token, firstSpan), sums + token * kPanelRows, lookahead);
        },
        finish);
  }
}

void groupedGemm(const Product& product, size_t panel, size_t first, size_t count) {
  withIntDot(product.dot, [&]<class Op>(Op) {
    if constexpr (!kIsPaired<Op>) {
      if (product.weights->zeros != nullptr || product.encoding->keepsZeroPoint()) {
        return groupedGemmWith<Op, true>(product, panel, first, count);
      }
    }
    groupedGemmWith<Op, false>(product, panel, first, count);
  });
}
