// The integer dot products of AVX2, which has no instruction for them.

inline constexpr const char* kIsa = "avx2";
inline constexpr DotInstruction kDotInstruction = DotInstruction::UnsignedBySignedSaturating;
// The product needs a temporary and a vector of ones, which leaves 10 of 16 registers for sums.
inline constexpr int kIntTileTokens = 5;

DQ_INLINE Ints addToSum(Ints sum, Ints products) {
#if defined(__GNUC__) && !defined(__clang__)
  asm("vpaddd %1, %0, %0" : "+x"(sum) : "x"(products));
  return sum;
#else
  return add32(sum, products);
#endif
}
DQ_INLINE Ints dot(Ints sum, Ints weights, Ints tokens) {
  return addToSum(sum, _mm256_madd_epi16(_mm256_maddubs_epi16(weights, tokens), _mm256_set1_epi16(1)));
}
DQ_INLINE Ints wideDot(Ints sum, Ints weights, Ints tokens) {
  const Ints evenTokens = _mm256_srai_epi16(_mm256_slli_epi16(tokens, 8), 8);
  sum = addToSum(sum, _mm256_madd_epi16(bitAnd(weights, _mm256_set1_epi16(0xff)), evenTokens));
  return addToSum(sum, _mm256_madd_epi16(_mm256_srli_epi16(weights, 8), _mm256_srai_epi16(tokens, 8)));
}

// For operands of two 16-bit integers to a lane.
DQ_INLINE Ints dotPairs(Ints sum, Ints a, Ints b) { return addToSum(sum, _mm256_madd_epi16(a, b)); }
DQ_INLINE Ints loadI8Pairs(const void* from) {
  return _mm256_cvtepi8_epi16(_mm_loadu_si128(static_cast<const __m128i*>(from)));
}
DQ_INLINE Ints narrowToHalves(Ints low, Ints high) {
  return _mm256_permute4x64_epi64(_mm256_packs_epi32(low, high), 0xd8);
}

// Sums in 16-bit lanes, two to a row, which take one multiply where dot() takes two.
#define DQ_NARROW_SUMS
DQ_INLINE Ints pairProducts(Ints weights, Ints tokens) { return _mm256_maddubs_epi16(weights, tokens); }
DQ_INLINE Ints add16(Ints sum, Ints products) {
#if defined(__GNUC__) && !defined(__clang__)
  asm("vpaddw %1, %0, %0" : "+x"(sum) : "x"(products));
  return sum;
#else
  return _mm256_add_epi16(sum, products);
#endif
}
DQ_INLINE Ints addHalves(Ints sum, Ints halves) { return add32(sum, _mm256_madd_epi16(halves, _mm256_set1_epi16(1))); }
template <int Half>
DQ_INLINE Ints repeatHalf(Ints value) {
  constexpr int kPick = 0x01000100 + Half * 0x02020202;
  const __m128i picks = _mm_setr_epi32(kPick, kPick + 0x04040404, kPick + 0x08080808, kPick + 0x0c0c0c0c);
  return _mm256_shuffle_epi8(value, _mm256_broadcastsi128_si256(picks));
}
// As narrowQuads(), for two sums in each lane of two vectors.
DQ_INLINE Ints narrowPairs(const Ints (&sums)[2], int shift) {
  const __m128i count = _mm_cvtsi32_si128(shift);
  const Ints bytes = _mm256_packs_epi16(_mm256_sra_epi16(sums[0], count), _mm256_sra_epi16(sums[1], count));
  return _mm256_shuffle_epi8(
      bytes, _mm256_broadcastsi128_si256(_mm_setr_epi32(0x09080100, 0x0b0a0302, 0x0d0c0504, 0x0f0e0706)));
}
// Sums of two lines in each 128 bits: of the positive bytes, and then of the negative ones' magnitudes.
DQ_INLINE Ints sumBySign(Ints values) {
  const Ints positive = _mm256_max_epi8(values, splat32(0));
  const Ints ones = _mm256_set1_epi8(1);
  return _mm256_hadd_epi32(pairProducts(positive, ones), pairProducts(sub8(positive, values), ones));
}
// The most that the positive bytes, or the negative ones, add up to in a 16-bit lane over four lines.
DQ_INLINE int16_t peakOf(const uint8_t* bytes, size_t count) {
  Ints peaks = splat32(0);
  for (size_t at = 0; at < count; at += 64)
    peaks = _mm256_max_epi16(peaks,
                             _mm256_hadd_epi32(sumBySign(loadInts(bytes + at)), sumBySign(loadInts(bytes + at + 32))));
  return static_cast<int16_t>(largestLane(_mm256_max_epi16(peaks, shiftLeft<16>(peaks))) >> 16);
}
