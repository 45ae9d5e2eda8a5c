// Integer GEMM with one scale per row and token: the whole sum is one exact int32.
// Partial sums may wrap; the final one fits, which is all that modular arithmetic needs.

// Starts each sum at minus all that offsets, zero points and pairing will add to it.
DQ_KERNEL void startSums(const Product& product, size_t panel, const SpanTerms terms, size_t count, int32_t* sums) {
  const WeightView& weights = *product.weights;
  const bool paired = product.dot == Dot::Paired;
  for (size_t row = 0; row < kPanelRows; row += kLanes) {
    const size_t index = panel * kPanelRows + row;
    const Ints zeros = add32(loadZeros(weights, index), splat32(paired ? 0 : product.weightOffset));
    const Ints start = sub32(splat32(0), paired ? loadInts(weights.pairSums + index) : splat32(0));
    for (size_t token = 0; token < count; ++token) {
      const Ints excess = add32(mul32(zeros, splat32(terms.sums[token])), splat32(paired ? terms.pairSums[token] : 0));
      store(sums + token * kPanelRows + row, sub32(start, excess));
    }
  }
}

DQ_KERNEL void scaleSums(const WeightView& weights, size_t panel, const SpanTerms terms, size_t count,
                         const int32_t* sums, float* scaled) {
  for (size_t row = 0; row < kPanelRows; row += kLanes) {
    const Floats scales = loadScales(weights, panel, panel * kPanelRows, row);
    for (size_t token = 0; token < count; ++token) {
      const size_t index = token * kPanelRows + row;
      store(scaled + index, mul(toFloats(loadInts(sums + index)), mul(scales, splat(terms.scales[token]))));
    }
  }
}

template <class Op>
void intGemmWith(const Product& product, size_t panel, size_t first, size_t count) {
  const WeightView& weights = *product.weights;
  const SpanTerms terms = product.tokens.termsOf(first);
  alignas(64) int32_t sums[kMaxTaskTokens * kPanelRows];
  alignas(64) uint8_t lines[kChunkLines * kLineBytes];
  const auto finish = [&](size_t token, size_t tokens) {
    alignas(64) float scaled[Op::kTokens * kPanelRows];
    scaleSums(weights, panel, terms.from(token), tokens, sums + token * kPanelRows, scaled);
    finishPanel(product.epilogue, scaled, panel, first + token, tokens);
  };

  startSums(product, panel, terms, count, sums);
  for (size_t channel = 0; channel < weights.width; channel += kChunkBytes) {
    const size_t channels = std::min(kChunkBytes, weights.width - channel);
    const uint8_t* packed = packedAt(weights, panel, channel);
    unpackFor<Op>(product, panel, channel, channels, lines);
    addChunk<Op>({product, panel, first, count}, channel / kChunkBytes, lines, channels / 4, sums,
                 lookPast<Op>(weights, packed, channels, count), finish);
  }
}

void intGemm(const Product& product, size_t panel, size_t first, size_t count) {
  withIntDot(product.dot, [&]<class Op>(Op) { intGemmWith<Op>(product, panel, first, count); });
}

// Each row's own term in PairedDot.
void sumPairs(const WeightView& weights, size_t panel, int32_t* sums) {
  alignas(64) uint8_t lines[kChunkLines * kLineBytes];
  std::fill_n(sums, kPanelRows, 0);
  for (size_t channel = 0; channel < weights.width; channel += kChunkBytes) {
    const size_t channels = std::min(kChunkBytes, weights.width - channel);
    unpackChunk(weights, panel, channel, channels, kPairOffset, 0, lines);
    for (size_t row = 0; row < kPanelRows; row += kLanes) {
      store(sums + row, addRowPairs(loadInts(sums + row), lines + 4 * row, channels / 4));
    }
  }
}
