// Integer GEMM whose scales change along the channels: an exact int32 sum per span, added up in float.

// Spans of a known length prefetch once in this many lines.
inline constexpr size_t kFixedStepLines = 16;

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
  SpanTerms terms;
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

// For spans of four lines, which would otherwise spend as long on their totals as on their products:
// 12 sums, 12 totals beside them, 4 weight vectors and a broadcast.
struct HoldingDot : PlainDot {
  static constexpr int kTokens = 3;
};

// SpanLines is the length of every span, or 0 if that is only known at run time.
template <class Op, int Tokens, bool ZeroPoints, size_t SpanLines>
DQ_KERNEL void addGroupedTile(const GroupedChunk& source, const uint8_t* firstTokens, size_t firstTerm, float* sums,
                              Lookahead& shared) {
  constexpr bool kHoldsTotals = std::is_same_v<Op, HoldingDot>;
  const GroupedChunk chunk = source;
  const size_t spanLines = SpanLines != 0 ? SpanLines : chunk.spanLines;
  Lookahead lookahead = shared;
  for (size_t first = 0; first < kPanelRows; first += kTileVectors * kLanes) {
    Tile<FloatDot, Tokens> held;
    if constexpr (kHoldsTotals)
      held.forEach([&](Floats& total, size_t token, size_t row) {
        total = loadFloats(sums + token * kPanelRows + first + row);
      });
    const SpanRows* span = chunk.spans;
    size_t index = firstTerm;
    for (size_t line = 0; line < chunk.lineCount; line += spanLines, ++span, ++index) {
      const auto termOf = [&](const auto* array, size_t token) { return array[index + token * chunk.termsPerToken]; };
      Tile<Op, Tokens> tile;
      // Each sum starts at minus all that offsets, zero points and pairing will add to it.
      if constexpr (kIsPaired<Op>) {
        tile.forEach([&](Ints& sum, size_t token, size_t row) {
          sum = sub32(loadInts(span->sums + first + row), splat32(termOf(chunk.terms.pairSums, token)));
        });
      } else if constexpr (ZeroPoints) {
        tile.forEach([&](Ints& sum, size_t token, size_t row) {
          sum = mul32(loadInts(span->zeros + first + row), splat32(-termOf(chunk.terms.sums, token)));
        });
        if (chunk.terms.zeros != nullptr) {
          tile.forEach([&](Ints& sum, size_t token, size_t row) {
            sum = sub32(sum, mul32(loadInts(span->sums + first + row), splat32(termOf(chunk.terms.zeros, token))));
          });
        }
      } else {
        tile.forEach([&](Ints& sum, size_t token, size_t) {
          sum = splat32(-chunk.weightOffset * termOf(chunk.terms.sums, token));
        });
      }

      const uint8_t* lines = chunk.lines + line * kLineBytes + 4 * first;
      const uint8_t* tokens = firstTokens + 4 * line;
      if constexpr (SpanLines == 0) {
        tile.accumulate(lines, tokens, std::min(spanLines, chunk.lineCount - line), lookahead);
      } else {
        if (line % kFixedStepLines == 0) lookahead.step();
        unroll<SpanLines / kLinesPerStep<Op>>([&](auto step) {
          tile.step(lines + step * kLinesPerStep<Op> * kLineBytes, tokens + step * kLinesPerStep<Op> * 4);
        });
      }

      float* totals = opaque(sums + first);
      Floats rowScales[kTileVectors];
      unroll<kTileVectors>(
          [&](auto vector) { rowScales[vector] = loadFloats(span->scales + first + vector * kLanes); });
      unroll<Tokens>([&](auto token) {
        const Floats tokenScale = splat(termOf(chunk.terms.scales, token));
        unroll<kTileVectors>([&](auto vector) {
          const auto added = [&](Floats total) {
            return mulAdd(toFloats(tile.sums[token][vector]), mul(rowScales[vector], tokenScale), total);
          };
          float* total = totals + token * kPanelRows + vector * kLanes;
          if constexpr (kHoldsTotals) {
            held.sums[token][vector] = added(held.sums[token][vector]);
          } else {
            store(total, added(loadFloats(total)));
          }
        });
      });
    }
    if constexpr (kHoldsTotals)
      held.forEach(
          [&](Floats& total, size_t token, size_t row) { store(sums + token * kPanelRows + first + row, total); });
  }
  shared.next = lookahead.next;
}

// Calls body(Constant<tokens in the tile>, its first token within the task, those tokens' bytes) for one chunk.
// In the last chunk each tile is finished at once, so its stores drain under the next tile.
template <class Op, class Body>
inline void forEachTile(const Task& task, size_t chunk, const Body& body) {
  const size_t chunksLeft = chunksFrom<Op>(task, chunk);
  for (size_t token = 0; token < task.count; token += Op::kTokens) {
    const size_t count = std::min<size_t>(Op::kTokens, task.count - token);
    if (chunksLeft == 2) prefetchOutputs(task.product.epilogue, task.panel, task.first + token, count);
    withConstant<1, Op::kTokens>(static_cast<int>(count), [&](auto tokens) {
      body(tokens, token, task.product.tokens.chunk(chunk, task.first + token));
    });
    if (chunksLeft == 1)
      finishPanel(task.product.epilogue, task.sums + token * kPanelRows, task.panel, task.first + token, count);
  }
}

template <class Op, bool ZeroPoints, size_t SpanLines>
void groupedGemmWith(const Task& task) {
  const Product& product = task.product;
  const size_t panel = task.panel;
  const WeightView& weights = *product.weights;
  const size_t span = product.encoding->span;
  alignas(64) uint8_t lines[kChunkLines * kLineBytes];
  SpanRows spans[kChunkBytes / kGroupMultiple];
  startAtOffsets(task, [tokens = product.tokens, span, width = weights.width](size_t token, size_t index) {
    const size_t term = token * tokens.spans + index;
    const auto length = static_cast<int32_t>(std::min(span, width - index * span));
    const int32_t zeros = tokens.terms.zeros == nullptr ? 0 : tokens.terms.zeros[term] * length;
    return static_cast<float>(tokens.terms.sums[term] - zeros) * tokens.terms.scales[term];
  });
  for (size_t channel = 0; channel < weights.width; channel += kChunkBytes) {
    const size_t channels = std::min(kChunkBytes, weights.width - channel);
    const uint8_t* packed = packedAt(weights, panel, channel);
    unpackFor<Op>(product, panel, channel, channels, lines);
    for (size_t start = 0, index = 0; start < channels; start += span, ++index) {
      describeSpan<Op, ZeroPoints>(product, panel, weights.groupAt(panel, channel + start),
                                   lines + start / 4 * kLineBytes, std::min(span, channels - start) / 4, spans[index]);
    }
    const GroupedChunk chunk{
        lines, channels / 4, span / 4, spans, product.tokens.terms, product.tokens.spans, product.weightOffset};
    Lookahead lookahead =
        lookPast<Op>(weights, packed, kChunkBytes, task.count, SpanLines == 0 ? kLinesPerStep<Op> : kFixedStepLines);
    const size_t firstTerm = task.first * chunk.termsPerToken + channel / span;
    forEachTile<Op>(task, channel / kChunkBytes, [&](auto tileTokens, size_t token, const uint8_t* bytes) {
      // Only full tiles are worth a copy of the code for each length of span.
      constexpr int kTokens = decltype(tileTokens)::value;
      withRuns<Op, kTokens, SpanLines == 0 ? kStepLines : SpanLines>(
          task, channel / kChunkBytes, token, [&]<class Form>(Form) {
            addGroupedTile<Form, kTokens, ZeroPoints, kTokens == Op::kTokens ? SpanLines : 0>(
                chunk, bytes, firstTerm + token * chunk.termsPerToken, task.sums + token * kPanelRows, lookahead);
          });
    });
  }
}

void groupedGemm(const Task& task) {
  const Product& product = task.product;
  const size_t span = product.encoding->span;
  withIntDot(product.dot, [&]<class Op>(Op) {
    if constexpr (!kIsPaired<Op>) {
      if (product.weights->zeros != nullptr || product.encoding->keepsZeroPoint()) {
        return (span == 64 ? groupedGemmWith<Op, true, 16> : groupedGemmWith<Op, true, 0>)(task);
      }
    }
    if constexpr (std::is_same_v<Op, PlainDot>) {
      if (span == 16) return groupedGemmWith<std::conditional_t<kRegisters >= 32, HoldingDot, Op>, false, 4>(task);
    }
    if (span == 32) return groupedGemmWith<Op, false, 8>(task);
    if (span == 64) return groupedGemmWith<Op, false, 16>(task);
    groupedGemmWith<Op, false, 0>(task);
  });
}
