// Vector operations for AVX2 with FMA and F16C, apart from the integer dot products. portable-inl.h says what each one
// means.

inline constexpr int kRegisters = 16;
inline constexpr int kLanes = 8;
inline constexpr int kTileVectors = 2;
inline constexpr int kFloatTileTokens = 6;

using Floats = __m256;
using Ints = __m256i;

DQ_INLINE Floats loadFloats(const void* from) { return _mm256_loadu_ps(static_cast<const float*>(from)); }
DQ_INLINE void store(void* to, Floats value) { _mm256_storeu_ps(static_cast<float*>(to), value); }
DQ_INLINE Floats splat(float value) { return _mm256_set1_ps(value); }
DQ_INLINE Floats add(Floats a, Floats b) { return _mm256_add_ps(a, b); }
DQ_INLINE Floats sub(Floats a, Floats b) { return _mm256_sub_ps(a, b); }
DQ_INLINE Floats mul(Floats a, Floats b) { return _mm256_mul_ps(a, b); }
DQ_INLINE Floats div(Floats a, Floats b) { return _mm256_div_ps(a, b); }
DQ_INLINE Floats larger(Floats a, Floats b) { return _mm256_max_ps(a, b); }
DQ_INLINE Floats squareRoot(Floats value) { return _mm256_sqrt_ps(value); }
DQ_INLINE Floats mulAdd(Floats a, Floats b, Floats c) { return _mm256_fmadd_ps(a, b, c); }
DQ_INLINE Ints asInts(Floats value) { return _mm256_castps_si256(value); }
DQ_INLINE Floats asFloats(Ints value) { return _mm256_castsi256_ps(value); }
DQ_INLINE Floats toFloats(Ints value) { return _mm256_cvtepi32_ps(value); }
DQ_INLINE Ints roundToInts(Floats value) { return _mm256_cvtps_epi32(value); }
DQ_INLINE Ints truncateToInts(Floats value) { return _mm256_cvttps_epi32(value); }

DQ_INLINE Ints loadInts(const void* from) { return _mm256_loadu_si256(static_cast<const Ints*>(from)); }
DQ_INLINE void store(void* to, Ints value) { _mm256_storeu_si256(static_cast<Ints*>(to), value); }
DQ_INLINE Ints splat32(int32_t value) { return _mm256_set1_epi32(value); }
DQ_INLINE Ints add32(Ints a, Ints b) { return _mm256_add_epi32(a, b); }
DQ_INLINE Ints sub32(Ints a, Ints b) { return _mm256_sub_epi32(a, b); }
DQ_INLINE Ints mul32(Ints a, Ints b) { return _mm256_mullo_epi32(a, b); }
DQ_INLINE Ints min32(Ints a, Ints b) { return _mm256_min_epi32(a, b); }
DQ_INLINE Ints max32(Ints a, Ints b) { return _mm256_max_epi32(a, b); }
DQ_INLINE int32_t largestLane(Ints value) {
  value = max32(value, _mm256_permute2x128_si256(value, value, 1));
  value = max32(value, _mm256_shuffle_epi32(value, 0x4e));
  return _mm256_cvtsi256_si32(max32(value, _mm256_shuffle_epi32(value, 0xb1)));
}
DQ_INLINE Ints bitAnd(Ints a, Ints b) { return _mm256_and_si256(a, b); }
DQ_INLINE Ints bitOr(Ints a, Ints b) { return _mm256_or_si256(a, b); }
DQ_INLINE Ints bitXor(Ints a, Ints b) { return _mm256_xor_si256(a, b); }
template <int Count>
DQ_INLINE Ints shiftLeft(Ints value) {
  return _mm256_slli_epi32(value, Count);
}
template <int Count>
DQ_INLINE Ints shiftRight(Ints value) {
  return _mm256_srli_epi32(value, Count);
}
DQ_INLINE Ints signMask(Ints value) { return _mm256_srai_epi32(value, 31); }

DQ_INLINE Ints add8(Ints a, Ints b) { return _mm256_add_epi8(a, b); }
DQ_INLINE Ints sub8(Ints a, Ints b) { return _mm256_sub_epi8(a, b); }
DQ_INLINE Ints isAbove8(Ints a, Ints b) { return _mm256_min_epu8(_mm256_subs_epu8(a, b), _mm256_set1_epi8(1)); }
template <int Byte>
DQ_INLINE Ints byteToTop(Ints value) {
  constexpr int kPick = Byte << 24 | 0x808080;
  const __m128i picks = _mm_set_epi32(kPick + (12 << 24), kPick + (8 << 24), kPick + (4 << 24), kPick);
  return _mm256_shuffle_epi8(value, _mm256_broadcastsi128_si256(picks));
}

DQ_INLINE Ints signMask8(Ints value) { return _mm256_cmpgt_epi8(_mm256_setzero_si256(), value); }

DQ_INLINE Ints evenLanes(Ints a, Ints b) {
  return _mm256_permute4x64_epi64(asInts(_mm256_shuffle_ps(asFloats(a), asFloats(b), 0x88)), 0xd8);
}
DQ_INLINE Ints oddLanes(Ints a, Ints b) {
  return _mm256_permute4x64_epi64(asInts(_mm256_shuffle_ps(asFloats(a), asFloats(b), 0xdd)), 0xd8);
}
DQ_INLINE void interleaveBytes(Ints (&vectors)[4]) {
  // The unpacks work within 128 bits, so each such part first gets four bytes for each result.
  for (Ints& vector : vectors) vector = _mm256_permutevar8x32_epi32(vector, _mm256_setr_epi32(0, 2, 4, 6, 1, 3, 5, 7));
  const Ints pairs[] = {_mm256_unpacklo_epi8(vectors[0], vectors[1]), _mm256_unpacklo_epi8(vectors[2], vectors[3]),
                        _mm256_unpackhi_epi8(vectors[0], vectors[1]), _mm256_unpackhi_epi8(vectors[2], vectors[3])};
  for (int half = 0; half < 4; half += 2) {
    vectors[half] = _mm256_unpacklo_epi16(pairs[half], pairs[half + 1]);
    vectors[half + 1] = _mm256_unpackhi_epi16(pairs[half], pairs[half + 1]);
  }
}
DQ_INLINE Ints narrowLanes(const Ints (&vectors)[4]) {
  return _mm256_permutevar8x32_epi32(
      _mm256_packs_epi16(_mm256_packs_epi32(vectors[0], vectors[1]), _mm256_packs_epi32(vectors[2], vectors[3])),
      _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7));
}
DQ_INLINE Ints narrowQuads(const Ints (&sums)[4], int shift) {
  const __m128i count = _mm_cvtsi32_si128(shift);
  const Ints bytes = _mm256_packs_epi16(_mm256_sra_epi16(_mm256_packs_epi32(sums[0], sums[1]), count),
                                        _mm256_sra_epi16(_mm256_packs_epi32(sums[2], sums[3]), count));
  return _mm256_shuffle_epi8(
      bytes, _mm256_broadcastsi128_si256(_mm_setr_epi32(0x0c080400, 0x0d090501, 0x0e0a0602, 0x0f0b0703)));
}

DQ_INLINE Ints loadTable(const void* from) {
  return _mm256_broadcastsi128_si256(_mm_loadu_si128(static_cast<const __m128i*>(from)));
}
template <int Parts>
DQ_INLINE Ints lookup(const Ints* table, Ints index) {
  if constexpr (Parts == 1) {
    return _mm256_shuffle_epi8(table[0], index);
  } else {
    // The blend reads each byte's top bit, so move the index bit that picks the half up there.
    const Ints upper = shiftLeft<Parts == 2 ? 3 : 2>(index);
    return _mm256_blendv_epi8(lookup<Parts / 2>(table, index), lookup<Parts / 2>(table + Parts / 2, index), upper);
  }
}

DQ_INLINE Ints loadI8(const void* from) {
  return _mm256_cvtepi8_epi32(_mm_loadl_epi64(static_cast<const __m128i*>(from)));
}
DQ_INLINE void storeLow8(void* to, Ints value) {
  const Ints halves = _mm256_shuffle_epi8(value, splat32(0x0c080400));
  _mm_storel_epi64(static_cast<__m128i*>(to),
                   _mm_unpacklo_epi32(_mm256_castsi256_si128(halves), _mm256_extracti128_si256(halves, 1)));
}
template <int Scale>
DQ_INLINE Ints gather(const void* base, Ints indices) {
  return _mm256_i32gather_epi32(static_cast<const int*>(base), indices, Scale);
}
DQ_INLINE Ints loadWords(const uint8_t* base, const uint32_t* offsets, size_t stride) {
  const auto everywhere = [&](size_t index) {
    int64_t word = 0;
    std::memcpy(&word, base + offsets[index * stride], sizeof word);
    return _mm256_set1_epi64x(word);
  };
  return _mm256_blend_epi32(_mm256_blend_epi32(everywhere(0), everywhere(1), 0x0c),
                            _mm256_blend_epi32(everywhere(2), everywhere(3), 0xc0), 0xf0);
}
DQ_INLINE Ints loadU16(const void* from) {
  return _mm256_cvtepu16_epi32(_mm_loadu_si128(static_cast<const __m128i*>(from)));
}
DQ_INLINE void storeU16(void* to, Ints value) {
  _mm_storeu_si128(static_cast<__m128i*>(to),
                   _mm_packus_epi32(_mm256_castsi256_si128(value), _mm256_extracti128_si256(value, 1)));
}
DQ_INLINE Floats loadF16(const void* from) {
  return _mm256_cvtph_ps(_mm_loadu_si128(static_cast<const __m128i*>(from)));
}
DQ_INLINE void storeF16(void* to, Floats value) {
  _mm_storeu_si128(static_cast<__m128i*>(to), _mm256_cvtps_ph(value, _MM_FROUND_TO_NEAREST_INT));
}

DQ_INLINE Floats hadamardLanes(Floats value) {
  value = mulAdd(value, _mm256_setr_ps(1, -1, 1, -1, 1, -1, 1, -1), _mm256_permute_ps(value, 0xb1));
  value = mulAdd(value, _mm256_setr_ps(1, 1, -1, -1, 1, 1, -1, -1), _mm256_permute_ps(value, 0x4e));
  return mulAdd(value, _mm256_setr_ps(1, 1, 1, 1, -1, -1, -1, -1), _mm256_permute2f128_ps(value, value, 1));
}

// GCC would reassociate the additions of an unrolled loop into trees, and spill the sums to do it.
DQ_INLINE Ints inOrder(Ints sum) {
#if defined(__GNUC__) && !defined(__clang__)
  asm("" : "+x"(sum));
#endif
  return sum;
}

// On Zen the float broadcast is only a load, and the integer one takes a vector pipe too.
#define DQ_BROADCAST_FOUR
DQ_INLINE Ints broadcastFour(const uint8_t* from) {
  float four;
  std::memcpy(&four, from, sizeof four);
  return asInts(splat(four));
}

DQ_INLINE void hintLine(const void* address) { _mm_prefetch(static_cast<const char*>(address), _MM_HINT_T1); }
