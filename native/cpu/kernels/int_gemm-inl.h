// Integer GEMM with one scale per row and token: the whole sum is one exact int32.
// Partial sums may wrap; the final one fits, which is all that modular arithmetic needs.

DQ_INLINE Floats scaleSum(Ints sum, Floats rowScales, float tokenScale) {
  return mul(toFloats(sum), mul(rowScales, splat(tokenScale)));
}

template <class Op>
class IntEnds {
 public:
  DQ_INLINE explicit IntEnds(const Task& task) : terms_(task.product.tokens.termsOf(task.first)) {
    const WeightView& weights = *task.product.weights;
    const size_t top = task.panel * kPanelRows;
    for (size_t row = 0; row < kPanelRows; row += kLanes) {
      store(zeros_ + row, add32(loadZeros(weights, top + row), splat32(kIsPaired<Op> ? 0 : task.product.weightOffset)));
      store(starts_ + row, sub32(splat32(0), kIsPaired<Op> ? loadInts(weights.pairSums + top + row) : splat32(0)));
      store(scales_ + row, loadScales(weights, task.panel, top, row));
    }
  }

  // Minus all that offsets, zero points and pairing will add.
  DQ_INLINE Ints start(size_t token, size_t row) const {
    const Ints sum = sub32(loadInts(starts_ + row), mul32(loadInts(zeros_ + row), splat32(terms_.sums[token])));
    return kIsPaired<Op> ? sub32(sum, splat32(terms_.pairSums[token])) : sum;
  }
  DQ_INLINE Floats scale(Ints sum, size_t token, size_t row) const {
    return scaleSum(sum, loadFloats(scales_ + row), terms_.scales[token]);
  }

 private:
  alignas(64) int32_t starts_[kPanelRows];
  int32_t zeros_[kPanelRows];
  float scales_[kPanelRows];
  SpanTerms terms_;
};

template <class Op>
void intGemmWith(const Task& task) {
  const WeightView& weights = *task.product.weights;
  const IntEnds<Op> ends(task);
  alignas(64) uint8_t lines[kChunkLines * kLineBytes];
  // The excess is added to sums in memory, so these start there.
  const bool hasExcess = kIsPaired<Op> && task.product.tokens.excess != nullptr;
  for (size_t token = 0; hasExcess && token < task.count; ++token) {
    for (size_t row = 0; row < kPanelRows; row += kLanes)
      store(task.sums + token * kPanelRows + row, ends.start(token, row));
  }
  for (size_t channel = 0; channel < weights.width; channel += kChunkBytes) {
    const size_t channels = std::min(kChunkBytes, weights.width - channel);
    const Lookahead lookahead = lookPast<Op>(weights, packedAt(weights, task.panel, channel), kChunkBytes, task.count);
    unpackFor<Op>(task.product, task.panel, channel, channels, lines);
#ifdef DQ_PAIRING
    if (hasExcess) addExcess(task, channel / kChunkBytes, lines);
#endif
    addChunk<Op>(task, {channel / kChunkBytes, lines, channels / 4, lookahead, channel == 0 && !hasExcess}, ends);
  }
}

void intGemm(const Task& task) {
  withIntDot(task.product.dot, [&]<class Op>(Op) { intGemmWith<Op>(task); });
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
