// Pairing needs |w| + |x| <= 127, which 8-bit tokens miss by the size of the weights. But a token whose scale follows
// its largest value has only one or two levels that high. So they are capped, the product is paired, and what the cap
// cut off is multiplied on its own. The sums are the same.

#ifdef DQ_PAIRING
// Adds the products of one chunk's excess with its weights, raised by 128, to the task's sums.
DQ_KERNEL void addExcess(const Task& task, size_t chunk, const uint8_t* lines) {
  const size_t slot = chunk * task.product.tokens.count + task.first;
  const uint64_t* excessQuads = task.product.tokens.excessQuads + slot;
  const uint8_t* excess = task.product.tokens.excess + slot * kChunkBytes;
  float* const allSums = task.sums;
  for (size_t token = 0, count = task.count; token < count; ++token) {
    for (uint64_t quads = excessQuads[token]; quads != 0; quads &= quads - 1) {
      const auto quad = static_cast<size_t>(std::countr_zero(quads));
      // The second line of a pair is not raised yet.
      const Ints raise = splat8(quad % kBlockQuads < kPairedQuads && quad % 2 == 1 ? 128 : 0);
      const Ints four = broadcast<int32_t>(excess + token * kChunkBytes + 4 * quad);
      unroll<kPanelVectors>([&](auto vector) {
        float* sums = allSums + token * kPanelRows + vector * kLanes;
        const Ints weights = add8(loadInts(lines + quad * kLineBytes + vector * kVectorBytes), raise);
        store(sums, dot(loadInts(sums), weights, four));
      });
    }
  }
}
#endif
