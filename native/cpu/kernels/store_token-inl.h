// Puts a token's codes where the GEMM reads them, with the terms that follow from them.

// Adds up each span's part of `values`, of which there are `perSpan` to a span and `count` in all.
template <class Value>
DQ_INLINE void sumSpans(const Value* values, size_t count, size_t perSpan, Value* sums) {
  const auto sumRuns = [&](auto length) {
    size_t start = 0;
    for (; start + length <= count; start += length)
      *sums++ = std::accumulate(values + start, values + start + length, Value{0});
    if (start < count) *sums = std::accumulate(values + start, values + count, Value{0});
  };
  // The usual groups get loops of a known length.
  if (perSpan == 4) return sumRuns(std::integral_constant<size_t, 4>{});
  if (perSpan == 8) return sumRuns(std::integral_constant<size_t, 8>{});
  if (perSpan == 16) return sumRuns(std::integral_constant<size_t, 16>{});
  sumRuns(perSpan);
}

// Sums weightsFor(codes) times the codes over each span. `quads` is scratch of width / 4 integers.
template <class WeightsFor>
DQ_INLINE void dotSpans(const TokenEncoding& encoding, const uint8_t* bytes, int32_t* quads, int32_t* sums,
                        const WeightsFor& weightsFor) {
  const size_t width = encoding.width;
  for (size_t index = 0; index < width; index += kVectorBytes) {
    const Ints codes = loadInts(bytes + index);
    store(quads + index / 4, dot(splat32(0), weightsFor(codes), codes));
  }
  sumSpans(quads, width / 4, encoding.span / 4, sums);
}

#ifdef DQ_PAIRING
// The token's own term in PairedDot is its dot product with these: second + 128 for the first quad of a pair, 0 for
// the second, and 128 for an unpaired one.
DQ_INLINE Ints pairWeights(Ints codes) {
  static_assert(kPairedQuads == 6 && kBlockQuads == 8);
  constexpr uint32_t kRaise = 0x80808080;
  constexpr uint32_t kKept[] = {~0u, 0, ~0u, 0, ~0u, 0, 0, 0};
  constexpr uint32_t kRaised[] = {kRaise, 0, kRaise, 0, kRaise, 0, kRaise, kRaise};
  return bitXor(bitAnd(swapNeighbours(codes), loadEightLanes(kKept)), loadEightLanes(kRaised));
}
#endif

DQ_INLINE void storeChunks(const void* from, size_t bytes, const TokensView& tokens, size_t token) {
  for (size_t offset = 0; offset < bytes; offset += kVectorBytes) {
    store(tokens.chunk(offset / kChunkBytes, token) + offset % kChunkBytes,
          loadInts(static_cast<const uint8_t*>(from) + offset));
  }
}

DQ_INLINE void notePeaks([[maybe_unused]] size_t width, [[maybe_unused]] const TokensView& tokens,
                         [[maybe_unused]] size_t token) {
#ifdef DQ_NARROW_SUMS
  for (size_t chunk = 0; chunk * kChunkBytes < width; ++chunk)
    tokens.peaks[chunk * tokens.count + token] =
        peakOf(tokens.chunk(chunk, token), std::min(kChunkBytes, width - chunk * kChunkBytes));
#endif
}

// For a token of one span, in one pass. codesAt(index) is called for each vector of bytes, in order.
template <class CodesAt>
DQ_INLINE void storeWholeToken(size_t width, const TokensView& tokens, size_t token, const CodesAt& codesAt) {
  Ints sums = splat32(0);
  [[maybe_unused]] Ints pairSums = splat32(0);
  for (size_t first = 0, slot = token; first < width; first += kChunkBytes, slot += tokens.count) {
    [[maybe_unused]] uint64_t excessQuads = 0;
    const auto add = [&](size_t at) {
      Ints codes = codesAt(first + at);
      sums = dot(sums, splat8(1), codes);
#ifdef DQ_PAIRING
      if (tokens.excess != nullptr) {
        const Ints capped = clamp8(codes, -kTokenCap, kTokenCap);
        // Without a branch, which would be mispredicted for each level that is cut.
        const uint32_t quads = differingLanes(codes, capped);
        excessQuads |= uint64_t{quads} << at / 4;
        storeLanes(tokens.excess + slot * kChunkBytes + at, quads, sub8(codes, capped));
        pairSums = dot(pairSums, splat8(128), sub8(codes, capped));
        codes = capped;
      }
      pairSums = dot(pairSums, pairWeights(codes), codes);
#endif
      store(tokens.values + slot * kChunkBytes + at, codes);
    };
    for (size_t at = 0, end = std::min(kChunkBytes, width - first); at < end; at += kVectorBytes) add(at);
    if (tokens.excess != nullptr) tokens.excessQuads[slot] = excessQuads;
  }
  tokens.terms.sums[token] = sumOfLanes(sums);
  if (tokens.terms.pairSums != nullptr) tokens.terms.pairSums[token] = sumOfLanes(pairSums);
  notePeaks(width, tokens, token);
}

// The codes are at the start of `scratch`, which holds 4 * width bytes.
DQ_INLINE void storeCodes(const TokenEncoding& encoding, uint8_t* scratch, const TokensView& tokens, size_t token) {
  if (tokens.spans == 1)
    return storeWholeToken(encoding.width, tokens, token, [&](size_t index) { return loadInts(scratch + index); });
  const SpanTerms terms = tokens.termsOf(token);
  auto* quads = reinterpret_cast<int32_t*>(scratch + 2 * encoding.width);
  dotSpans(encoding, scratch, quads, terms.sums, [&](Ints) { return splat8(1); });
#ifdef DQ_PAIRING
  if (terms.pairSums != nullptr)
    dotSpans(encoding, scratch, quads, terms.pairSums, [&](Ints codes) { return pairWeights(codes); });
#endif
  storeChunks(scratch, encoding.width, tokens, token);
  notePeaks(encoding.width, tokens, token);
}
