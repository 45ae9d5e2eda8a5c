// A token at a time: codes go from memory through registers into the sums, and no chunk is ever stored.

// One span, for one vector of rows.
struct GemvSpan {
  const SpanTerms& terms;
  size_t index;
  Ints zeros;
  Floats scales;
};

template <class Op>
struct IntGemvSteps {
  using Sum = Ints;
  static constexpr size_t kQuadBytes = 4;
  DQ_INLINE static Ints none() { return splat32(0); }
  DQ_INLINE static Ints add(Ints sum, Ints levels, const uint8_t* token) {
    return Op::apply(sum, {levels}, {broadcast<int32_t>(token)});
  }
  DQ_INLINE static Floats addScaled(Floats total, Ints sum, const GemvSpan& span) {
    const Ints exact = sub32(sum, mul32(span.zeros, splat32(span.terms.sums[span.index])));
    return mulAdd(toFloats(exact), mul(span.scales, splat(span.terms.scales[span.index])), total);
  }
  DQ_INLINE static float sumOf(const SpanTerms& terms, size_t span) {
    return static_cast<float>(terms.sums[span]) * terms.scales[span];
  }
  DQ_INLINE static Floats finish(Floats total, const SpanTerms&) { return total; }
};

struct FloatGemvSteps {
  using Sum = Floats;
  static constexpr size_t kQuadBytes = 4 * sizeof(float);
  DQ_INLINE static Floats none() { return splat(0); }
  DQ_INLINE static Floats add(Floats sum, Ints levels, const uint8_t* token) {
    unroll<4>([&](auto byte) {
      sum = mulAdd(toFloats(byteToTop<decltype(byte)::value>(levels)), broadcast<float>(token + byte * sizeof(float)),
                   sum);
    });
    return sum;
  }
  DQ_INLINE static Floats addScaled(Floats total, Floats sum, const GemvSpan& span) {
    const float tokenSum = span.terms.floatSums[span.index];
    const Floats levels = mulAdd(toFloats(span.zeros), splat(-tokenSum), mul(sum, splat(kTopByteScale)));
    return mulAdd(levels, span.scales, total);
  }
  DQ_INLINE static float sumOf(const SpanTerms& terms, size_t span) { return terms.floatSums[span]; }
  DQ_INLINE static Floats finish(Floats total, const SpanTerms& terms) { return mul(total, splat(*terms.scales)); }
};

// Starts a panel's totals at the term of its offsets, as the GEMMs do, so that a token has the same bits in any batch.
template <class Steps>
DQ_KERNEL void startTotals(const Product& product, size_t panel, const SpanTerms& terms, float* totals) {
  const WeightView weights = *product.weights;
  const size_t span = product.encoding->span;
  Floats sums[kPanelVectors];
  unroll<kPanelVectors>([&](auto vector) { sums[vector] = splat(0); });
  for (size_t index = 0; weights.offsets != nullptr && index < product.tokens.spans; ++index) {
    const size_t group = weights.groupAt(panel, index * span);
    const Floats tokenSum = splat(Steps::sumOf(terms, index));
    unroll<kPanelVectors>([&](auto vector) {
      sums[vector] = mulAdd(loadOffsets(weights, group + vector * kLanes), tokenSum, sums[vector]);
    });
  }
  unroll<kPanelVectors>([&](auto vector) { store(totals + vector * kLanes, sums[vector]); });
}

// Writes totals[Panels][64].
template <class Steps, int Bits, int Panels>
DQ_KERNEL void gemvSums(const Task& task, size_t index, float* totals) {
  const Product& product = task.product;
  const WeightView weights = *product.weights;
  const Decoder<Bits> decoder(weights, product.weightOffset);
  const size_t span = product.encoding->span;
  const size_t panels[] = {task.panel, task.twin};
  const TokensView tokens = product.tokens;
  const SpanTerms terms = tokens.termsOf(index);
  const Ints weightOffset = splat32(product.weightOffset);
  const uint8_t* packed[Panels];
  typename Steps::Sum sums[Panels][kPanelVectors];
  unroll<Panels>([&](auto own) {
    startTotals<Steps>(product, panels[own], terms, totals + own * kPanelRows);
    packed[own] = packedAt(weights, panels[own], 0);
    unroll<kPanelVectors>([&](auto vector) { sums[own][vector] = Steps::none(); });
  });

  size_t spanIndex = 0;
  size_t spanEnd = std::min(span, weights.width);
  // Counted along, since a division for each span would cost as much as a short span's products.
  size_t groupIndex = 0;
  size_t groupEnd = weights.groupSize;
  const auto closeSpan = [&] {
    unroll<Panels>([&](auto own) {
      const size_t group = (panels[own] * weights.groups + groupIndex) * kPanelRows;
      unroll<kPanelVectors>([&](auto vector) {
        const size_t row = vector * kLanes;
        const GemvSpan rows{terms, spanIndex, add32(loadZeros(weights, group + row), weightOffset),
                            loadScales(weights, panels[own], group, row)};
        float* total = totals + own * kPanelRows + row;
        store(total, Steps::addScaled(loadFloats(total), sums[own][vector], rows));
        sums[own][vector] = Steps::none();
      });
    });
    if (spanEnd == groupEnd && groupIndex + 1 < weights.groups) {
      ++groupIndex;
      groupEnd += weights.groupSize;
    }
    ++spanIndex;
    spanEnd = std::min(spanEnd + span, weights.width);
  };

  for (size_t channel = 0; channel < weights.width;) {
    const size_t byte = channel / 4 * Steps::kQuadBytes;
    const uint8_t* token = tokens.chunk(byte / kChunkBytes, index) + byte % kChunkBytes;
    // A span may end halfway through a block.
    unroll<2>([&](auto half) {
      unroll<Panels>([&](auto own) {
        unroll<2 * Bits>(
            [&](auto line) { prefetch(packed[own] + kPrefetchDistance + (half * 2 * Bits + line) * kCacheLine); });
        unroll<kStepLines>([&](auto step) {
          constexpr Constant<decltype(half)::value * kStepLines + decltype(step)::value> kQuad;
          unroll<kPanelVectors>([&](auto vector) {
            sums[own][vector] =
                Steps::add(sums[own][vector], decoder.levels(packed[own] + vector * kVectorBytes, kQuad),
                           token + kQuad * Steps::kQuadBytes);
          });
        });
      });
      channel += kGroupMultiple;
      if (channel == spanEnd) closeSpan();
    });
    unroll<Panels>([&](auto own) { packed[own] += Bits * kLineBytes; });
  }
  for (size_t row = 0; row < Panels * kPanelRows; row += kLanes) {
    store(totals + row, Steps::finish(loadFloats(totals + row), terms));
  }
}

template <class Steps, int Panels = 1, int LeastBits = 2>
void gemvWith(const Task& task) {
  alignas(64) float totals[Panels * kPanelRows];
  for (size_t token = task.first; token < task.first + task.count; ++token) {
    withConstant<LeastBits, 8>(task.product.weights->bits,
                               [&](auto bits) { gemvSums<Steps, decltype(bits)::value, Panels>(task, token, totals); });
    for (size_t own = 0; own < Panels; ++own)
      finishPanel(task.product.epilogue, totals + own * kPanelRows, own == 0 ? task.panel : task.twin, token, 1);
  }
}

#ifndef DQ_NARROW_SUMS
void intGemv(const Task& task) {
  withIntDot<false>(task.product.dot, [&]<class Op>(Op) {
    if (task.twin == 0) return gemvWith<IntGemvSteps<Op>>(task);
    gemvWith<IntGemvSteps<Op>, kTwinPanels ? 2 : 1>(task);
  });
}
#endif

void floatGemv(const Task& task) { gemvWith<FloatGemvSteps>(task); }
