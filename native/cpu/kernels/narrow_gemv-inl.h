// AVX2's integer GEMV for up to 6 bits. Decoding leaves no registers for a panel's sums, so those wait in memory, and a
// block goes one vector of rows at a time.

enum class GemvSteps {
  Tabled,  // the levels come from a table
  Linear,  // the codes are the levels, as they are
  Narrow,  // and half a block of their products fits 16 bits
};

// The products of half a block, for one vector of rows.
template <class Op, int Bits, GemvSteps Steps, int Half>
DQ_INLINE Ints addHalfBlock(Ints sum, const Decoder<Bits>& decoder, const uint8_t* rows, const Ints* token) {
  Ints halves = splat32(0);
  unroll<kStepLines>([&](auto step) {
    constexpr Constant<Half* static_cast<int>(kStepLines) + decltype(step)::value> kQuad;
    const Ints levels = Steps == GemvSteps::Tabled ? decoder.levels(rows, kQuad) : codesAt<Bits, kQuad>(rows);
    if constexpr (Steps == GemvSteps::Narrow) {
      const Ints products = pairProducts(levels, token[kQuad]);
      halves = step == 0 ? products : add16(halves, products);
    } else {
      sum = Op::apply(sum, {levels}, {token[kQuad]});
    }
  });
  return Steps == GemvSteps::Narrow ? addHalves(sum, halves) : sum;
}

// Adds a span's exact sums to a panel's totals, and starts them anew.
DQ_INLINE void closeSums(const Product& product, const WeightView& weights, size_t panel, size_t group,
                         const SpanTerms& terms, size_t span, int32_t* sums, float* totals) {
  const Ints tokenSum = splat32(terms.sums[span]);
  const Floats tokenScale = splat(terms.scales[span]);
  const auto addRows = [&](const auto& scalesAt, const auto& excessAt) {
    unroll<kPanelVectors>([&](auto vector) {
      const size_t row = vector * kLanes;
      const Floats exact = toFloats(sub32(loadInts(sums + row), excessAt(row)));
      store(totals + row, mulAdd(exact, mul(scalesAt(row), tokenScale), loadFloats(totals + row)));
      store(sums + row, splat32(0));
    });
  };
  const Ints excess = splat32(product.weightOffset * terms.sums[span]);
  const auto sameExcess = [&](size_t) { return excess; };
  const bool isPlain = weights.zeros == nullptr && weights.rowScales == nullptr;
  if (isPlain && weights.scaleType == DType::F16) {
    addRows([&](size_t row) { return loadAsFloats(DType::F16, weights.scales, group + row); }, sameExcess);
  } else if (isPlain && weights.scaleUnits != nullptr) {
    const auto* multiples = static_cast<const int8_t*>(weights.scales) + group;
    const float* units = weights.scaleUnits + weights.unitOf(group);
    addRows([&](size_t row) { return mul(toFloats(loadI8(multiples + row)), loadFloats(units + row)); }, sameExcess);
  } else {
    addRows([&](size_t row) { return loadScales(weights, panel, group, row); },
            [&](size_t row) { return add32(mul32(loadZeros(weights, group + row), tokenSum), excess); });
  }
}

template <class Op, int Bits, GemvSteps Steps>
DQ_KERNEL void narrowGemvSums(const Task& task, size_t index, float* totals) {
  const Product& product = task.product;
  const WeightView weights = *product.weights;
  const Decoder<Bits> decoder(weights, product.weightOffset);
  const size_t span = product.encoding->span;
  const TokensView tokens = product.tokens;
  const SpanTerms terms = tokens.termsOf(index);
  startTotals<IntGemvSteps<PlainDot>>(product, task.panel, terms, totals);
  alignas(64) int32_t memory[kPanelRows] = {};
  int32_t* sums = opaque(memory);
  const uint8_t* packed = packedAt(weights, task.panel, 0);
  size_t spanIndex = 0;
  size_t spanEnd = std::min(span, weights.width);
  size_t groupIndex = 0;
  size_t groupEnd = weights.groupSize;

  for (size_t channel = 0; channel < weights.width;) {
    const size_t first = channel / kBlockChannels * kBlockChannels;
    const uint8_t* bytes = tokens.chunk(first / kChunkBytes, index) + first % kChunkBytes;
    const auto add = [&](auto... halves) {
      Ints token[kBlockQuads];
      unroll<kBlockQuads>([&](auto quad) { token[quad] = broadcast<int32_t>(bytes + 4 * quad); });
      for (size_t row = 0; row < kPanelRows; row += 2 * kLanes) {
        unroll<Bits>([&](auto line) { prefetch(packed + 2 * kPrefetchDistance + 4 * Bits * row + line * kCacheLine); });
        unroll<2>([&](auto vector) {
          const size_t own = row + vector * kLanes;
          Ints sum = loadInts(sums + own);
          ((sum = addHalfBlock<Op, Bits, Steps, halves>(sum, decoder, packed + 4 * own, token)), ...);
          store(sums + own, sum);
        });
      }
      channel += sizeof...(halves) * kGroupMultiple;
    };
    if (span % kBlockChannels == 0) {
      add(Constant<0>(), Constant<1>());
    } else {
      channel == first ? add(Constant<0>()) : add(Constant<1>());
    }
    if (channel % kBlockChannels == 0) packed += Bits * kLineBytes;
    if (channel != spanEnd) continue;
    closeSums(product, weights, task.panel, (task.panel * weights.groups + groupIndex) * kPanelRows, terms, spanIndex++,
              sums, totals);
    if (spanEnd == groupEnd && groupIndex + 1 < weights.groups) {
      ++groupIndex;
      groupEnd += weights.groupSize;
    }
    spanEnd = std::min(spanEnd + span, weights.width);
  }
}

template <class Op, int Bits>
void narrowGemvWith(const Task& task) {
  const Product& product = task.product;
  bool isLinear = true;
  for (int code = 0; code < 1 << Bits; ++code)
    isLinear &= product.weights->levels[static_cast<size_t>(code)] + product.weightOffset == code;
  // Eight products of at most 31 and 128.
  constexpr GemvSteps kLinear = Bits <= 5 ? GemvSteps::Narrow : GemvSteps::Linear;
  alignas(64) float totals[kPanelRows];
  for (size_t token = task.first; token < task.first + task.count; ++token) {
    if (isLinear) {
      narrowGemvSums<PlainDot, Bits, kLinear>(task, token, totals);
    } else {
      narrowGemvSums<Op, Bits, GemvSteps::Tabled>(task, token, totals);
    }
    finishPanel(product.epilogue, totals, task.panel, token, 1);
  }
}

void intGemv(const Task& task) {
  withIntDot<false>(task.product.dot, [&]<class Op>(Op) {
    const int bits = task.product.weights->bits;
    if (bits > kMaxTableBits) return gemvWith<IntGemvSteps<Op>, 1, kMaxTableBits + 1>(task);
    withConstant<2, kMaxTableBits>(bits, [&](auto own) { narrowGemvWith<Op, decltype(own)::value>(task); });
  });
}
