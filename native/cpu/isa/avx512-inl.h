// Vector operations for AVX-512 with VNNI. portable-inl.h says what each one means.

inline constexpr const char* kIsa = "avx512";
inline constexpr DotInstruction kDotInstruction = DotInstruction::UnsignedBySigned;
inline constexpr int kRegisters = 32;
inline constexpr int kLanes = 16;
// 24 sums, 4 weight vectors and a broadcast: 29 of 32 registers.
inline constexpr int kTileVectors = 4;
inline constexpr int kIntTileTokens = 6;
inline constexpr int kFloatTileTokens = 6;

using Floats = __m512;
using Ints = __m512i;

DQ_INLINE Floats loadFloats(const void* from) { return _mm512_loadu_ps(from); }
DQ_INLINE void store(void* to, Floats value) { _mm512_storeu_ps(to, value); }
DQ_INLINE Floats splat(float value) { return _mm512_set1_ps(value); }
DQ_INLINE Floats add(Floats a, Floats b) { return _mm512_add_ps(a, b); }
DQ_INLINE Floats sub(Floats a, Floats b) { return _mm512_sub_ps(a, b); }
DQ_INLINE Floats mul(Floats a, Floats b) { return _mm512_mul_ps(a, b); }
DQ_INLINE Floats div(Floats a, Floats b) { return _mm512_div_ps(a, b); }
DQ_INLINE Floats larger(Floats a, Floats b) { return _mm512_max_ps(a, b); }
DQ_INLINE Floats squareRoot(Floats value) { return _mm512_sqrt_ps(value); }
DQ_INLINE Floats mulAdd(Floats a, Floats b, Floats c) { return _mm512_fmadd_ps(a, b, c); }
DQ_INLINE Ints asInts(Floats value) { return _mm512_castps_si512(value); }
DQ_INLINE Floats asFloats(Ints value) { return _mm512_castsi512_ps(value); }
DQ_INLINE Floats toFloats(Ints value) { return _mm512_cvtepi32_ps(value); }
DQ_INLINE Ints roundToInts(Floats value) { return _mm512_cvtps_epi32(value); }
DQ_INLINE Ints truncateToInts(Floats value) { return _mm512_cvttps_epi32(value); }

DQ_INLINE Ints loadInts(const void* from) { return _mm512_loadu_si512(from); }
DQ_INLINE void store(void* to, Ints value) { _mm512_storeu_si512(to, value); }
DQ_INLINE Ints splat32(int32_t value) { return _mm512_set1_epi32(value); }
DQ_INLINE Ints add32(Ints a, Ints b) { return _mm512_add_epi32(a, b); }
DQ_INLINE Ints sub32(Ints a, Ints b) { return _mm512_sub_epi32(a, b); }
DQ_INLINE Ints mul32(Ints a, Ints b) { return _mm512_mullo_epi32(a, b); }
DQ_INLINE Ints min32(Ints a, Ints b) { return _mm512_min_epi32(a, b); }
DQ_INLINE Ints max32(Ints a, Ints b) { return _mm512_max_epi32(a, b); }
DQ_INLINE int32_t largestLane(Ints value) { return _mm512_reduce_max_epi32(value); }
DQ_INLINE Ints bitAnd(Ints a, Ints b) { return _mm512_and_si512(a, b); }
DQ_INLINE Ints bitOr(Ints a, Ints b) { return _mm512_or_si512(a, b); }
DQ_INLINE Ints bitXor(Ints a, Ints b) { return _mm512_xor_si512(a, b); }
template <int Count>
DQ_INLINE Ints shiftLeft(Ints value) {
  return _mm512_slli_epi32(value, Count);
}
template <int Count>
DQ_INLINE Ints shiftRight(Ints value) {
  return _mm512_srli_epi32(value, Count);
}
DQ_INLINE Ints signMask(Ints value) { return _mm512_srai_epi32(value, 31); }

DQ_INLINE Ints add8(Ints a, Ints b) { return _mm512_add_epi8(a, b); }
DQ_INLINE Ints sub8(Ints a, Ints b) { return _mm512_sub_epi8(a, b); }
DQ_INLINE Ints isAbove8(Ints a, Ints b) { return _mm512_min_epu8(_mm512_subs_epu8(a, b), _mm512_set1_epi8(1)); }
template <int Byte>
DQ_INLINE Ints byteToTop(Ints value) {
  constexpr int kPick = Byte << 24 | 0x808080;
  return _mm512_shuffle_epi8(value, _mm512_set4_epi32(kPick + (12 << 24), kPick + (8 << 24), kPick + (4 << 24), kPick));
}

DQ_INLINE Ints signMask8(Ints value) { return _mm512_movm_epi8(_mm512_movepi8_mask(value)); }

DQ_INLINE Ints evenLanes(Ints a, Ints b) {
  return _mm512_permutex2var_epi32(a, _mm512_setr_epi32(0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30), b);
}
DQ_INLINE Ints oddLanes(Ints a, Ints b) {
  return _mm512_permutex2var_epi32(a, _mm512_setr_epi32(1, 3, 5, 7, 9, 11, 13, 15, 17, 19, 21, 23, 25, 27, 29, 31), b);
}
DQ_INLINE void interleaveBytes(Ints (&vectors)[4]) {
  // The unpacks work within 128 bits, so each such part first gets four bytes for each result.
  for (Ints& vector : vectors)
    vector = _mm512_permutexvar_epi32(_mm512_setr_epi32(0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15), vector);
  const Ints pairs[] = {_mm512_unpacklo_epi8(vectors[0], vectors[1]), _mm512_unpacklo_epi8(vectors[2], vectors[3]),
                        _mm512_unpackhi_epi8(vectors[0], vectors[1]), _mm512_unpackhi_epi8(vectors[2], vectors[3])};
  for (int half = 0; half < 4; half += 2) {
    vectors[half] = _mm512_unpacklo_epi16(pairs[half], pairs[half + 1]);
    vectors[half + 1] = _mm512_unpackhi_epi16(pairs[half], pairs[half + 1]);
  }
}
DQ_INLINE Ints narrowLanes(const Ints (&vectors)[4]) {
  return _mm512_permutexvar_epi32(
      _mm512_setr_epi32(0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15),
      _mm512_packs_epi16(_mm512_packs_epi32(vectors[0], vectors[1]), _mm512_packs_epi32(vectors[2], vectors[3])));
}
DQ_INLINE Ints narrowQuads(const Ints (&sums)[4], int shift) {
  const __m128i count = _mm_cvtsi32_si128(shift);
  const Ints bytes = _mm512_packs_epi16(_mm512_sra_epi16(_mm512_packs_epi32(sums[0], sums[1]), count),
                                        _mm512_sra_epi16(_mm512_packs_epi32(sums[2], sums[3]), count));
  return _mm512_shuffle_epi8(bytes,
                             _mm512_broadcast_i32x4(_mm_setr_epi32(0x0c080400, 0x0d090501, 0x0e0a0602, 0x0f0b0703)));
}

DQ_INLINE Ints loadTable(const void* from) {
  return _mm512_broadcast_i32x4(_mm_loadu_si128(static_cast<const __m128i*>(from)));
}
template <int Parts>
DQ_INLINE Ints lookup(const Ints* table, Ints index) {
  Ints found = _mm512_shuffle_epi8(table[0], index);
  for (int part = 1; part < Parts; ++part) {
    const __mmask64 inPart = _mm512_cmpge_epu8_mask(index, _mm512_set1_epi8(static_cast<char>(16 * part)));
    found = _mm512_mask_shuffle_epi8(found, inPart, table[part], index);
  }
  return found;
}

DQ_INLINE Ints loadI8(const void* from) {
  return _mm512_cvtepi8_epi32(_mm_loadu_si128(static_cast<const __m128i*>(from)));
}
DQ_INLINE void storeLow8(void* to, Ints value) {
  _mm_storeu_si128(static_cast<__m128i*>(to), _mm512_cvtepi32_epi8(value));
}
template <int Scale>
DQ_INLINE Ints gather(const void* base, Ints indices) {
  return _mm512_i32gather_epi32(indices, base, Scale);
}
// Masked broadcasts take two thirds of a gather's time on Zen 5.
DQ_INLINE Ints loadWords(const uint8_t* base, const uint32_t* offsets, size_t stride) {
  Ints words = _mm512_broadcastq_epi64(_mm_loadu_si64(base + offsets[0]));
  for (size_t index = 1; index < 8; ++index) {
    const uint8_t* from = base + offsets[index * stride];
    const auto lane = static_cast<__mmask8>(1 << index);
#if defined(__GNUC__) && !defined(__clang__)
    // GCC 12 would load each word into a register first.
    asm("vpbroadcastq %1, %0%{%2%}" : "+v"(words) : "m"(*reinterpret_cast<const uint8_t (*)[8]>(from)), "Yk"(lane));
#else
    words = _mm512_mask_broadcastq_epi64(words, lane, _mm_loadu_si64(from));
#endif
  }
  return words;
}
DQ_INLINE Ints loadU16(const void* from) {
  return _mm512_cvtepu16_epi32(_mm256_loadu_si256(static_cast<const __m256i*>(from)));
}
DQ_INLINE void storeU16(void* to, Ints value) {
  _mm256_storeu_si256(static_cast<__m256i*>(to), _mm512_cvtepi32_epi16(value));
}
DQ_INLINE Floats loadF16(const void* from) {
  return _mm512_cvtph_ps(_mm256_loadu_si256(static_cast<const __m256i*>(from)));
}
DQ_INLINE void storeF16(void* to, Floats value) {
  _mm256_storeu_si256(static_cast<__m256i*>(to), _mm512_cvtps_ph(value, _MM_FROUND_TO_NEAREST_INT));
}

DQ_INLINE Floats hadamardLanes(Floats value) {
  const auto signs = [&](__mmask16 upper) { return _mm512_mask_blend_ps(upper, splat(1), splat(-1)); };
  value = mulAdd(value, signs(0xaaaa), _mm512_permute_ps(value, 0xb1));
  value = mulAdd(value, signs(0xcccc), _mm512_permute_ps(value, 0x4e));
  value = mulAdd(value, signs(0xf0f0), _mm512_shuffle_f32x4(value, value, 0xb1));
  return mulAdd(value, signs(0xff00), _mm512_shuffle_f32x4(value, value, 0x4e));
}

DQ_INLINE Ints dot(Ints sum, Ints weights, Ints tokens) {
#if defined(__GNUC__) && !defined(__clang__)
  // With the intrinsic, GCC 12 copies each sum to another register and back on every step.
  asm("vpdpbusd %2, %1, %0" : "+v"(sum) : "v"(weights), "v"(tokens));
  return sum;
#else
  return _mm512_dpbusd_epi32(sum, weights, tokens);
#endif
}
DQ_INLINE Ints wideDot(Ints sum, Ints weights, Ints tokens) { return dot(sum, weights, tokens); }

// Only this instruction set pairs its dot products.
#define DQ_PAIRING
DQ_INLINE Ints clamp8(Ints value, int8_t least, int8_t most) {
  return _mm512_min_epi8(_mm512_max_epi8(value, _mm512_set1_epi8(least)), _mm512_set1_epi8(most));
}
// A bit for each.
DQ_INLINE uint32_t differingLanes(Ints a, Ints b) { return _mm512_cmpneq_epi32_mask(a, b); }
DQ_INLINE void storeLanes(void* to, uint32_t lanes, Ints value) {
  _mm512_mask_storeu_epi32(to, static_cast<__mmask16>(lanes), value);
}
DQ_INLINE Ints swapNeighbours(Ints value) { return _mm512_shuffle_epi32(value, _MM_PERM_CDAB); }
// Into both halves.
DQ_INLINE Ints loadEightLanes(const uint32_t* from) {
  return _mm512_broadcast_i32x8(_mm256_loadu_si256(reinterpret_cast<const __m256i*>(from)));
}
// As dot(), with the four bytes at an address in every lane. The paired tile has no register to spare for them.
DQ_INLINE Ints dotWithFour(Ints sum, Ints weights, const uint8_t* four) {
#if defined(__GNUC__) && !defined(__clang__)
  asm("vpdpbusd %2%{1to16%}, %1, %0" : "+v"(sum) : "v"(weights), "m"(*reinterpret_cast<const uint8_t (*)[4]>(four)));
  return sum;
#else
  return dot(sum, weights, _mm512_broadcastd_epi32(_mm_loadu_si32(four)));
#endif
}

#define DQ_SCALING
// x - floor(x)
DQ_INLINE Floats fractionOf(Floats x) { return _mm512_reduce_ps(x, _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC); }
// value * 2^floor(x), and 0 below x = -126, where slow denormals would begin.
DQ_INLINE Floats scaleByPower(Floats value, Floats x) {
  return _mm512_maskz_scalef_ps(_mm512_cmp_ps_mask(x, splat(-126), _CMP_NLT_UQ), value, x);
}

// As assembly, so that the unit's target need not have them. Only Kernels::bf16Dots leads to them.
#define DQ_BF16_DOTS
// Adds to each lane the products of its two bf16 numbers.
DQ_INLINE Floats dotBf16(Floats sum, Ints a, Ints b) {
#ifdef __GNUC__
  asm("vdpbf16ps %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
  return sum;
#else
  return _mm512_dpbf16_ps(sum, a, b);
#endif
}
DQ_INLINE Ints narrowToBf16(Floats low, Floats high) {
#ifdef __GNUC__
  Ints halves;
  asm("vcvtne2ps2bf16 %1, %2, %0" : "=v"(halves) : "v"(low), "v"(high));
  return halves;
#else
  return _mm512_cvtne2ps_pbh(high, low);
#endif
}

DQ_INLINE void hintLine(const void* address) { _mm_prefetch(static_cast<const char*>(address), _MM_HINT_T1); }
