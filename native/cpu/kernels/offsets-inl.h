// Weights with an offset for each group: their product has the term offset * sum(token), which is a small GEMM.

// Starts a task's float sums at that term. sumOf(token, span) is the sum of a span's values, as the GEMM scales them.
template <class SumOf>
inline void startAtOffsets(const Task& task, const SumOf& sumOf) {
  constexpr size_t kSpans = 64;
  const WeightView* weights = task.product.weights;
  std::fill_n(task.sums, task.count * kPanelRows, 0.0f);
  if (weights == nullptr || weights->offsets == nullptr) return;
  alignas(64) float offsets[kSpans * kPanelRows];
  alignas(64) float sums[kFloatTileTokens * kSpans];
  for (size_t first = 0; first < task.product.tokens.spans; first += kSpans) {
    const size_t spans = std::min(kSpans, task.product.tokens.spans - first);
    for (size_t span = 0; span < spans; ++span) {
      const size_t group = weights->groupAt(task.panel, (first + span) * task.product.encoding->span);
      for (size_t row = 0; row < kPanelRows; row += kLanes)
        store(offsets + span * kPanelRows + row, loadOffsets(*weights, group + row));
    }
    for (size_t token = 0; token < task.count; token += kFloatTileTokens) {
      const size_t tokens = std::min<size_t>(kFloatTileTokens, task.count - token);
      for (size_t own = 0; own < tokens; ++own) {
        for (size_t span = 0; span < spans; ++span)
          sums[own * kSpans + span] = sumOf(task.first + token + own, first + span);
      }
      multiplyBlock({tokens, kPanelRows, spans, sums, kSpans, 1, DType::F32, offsets, kPanelRows,
                     task.sums + token * kPanelRows, kPanelRows, true});
    }
  }
}
