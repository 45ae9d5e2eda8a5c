// The integer dot products of AVX-VNNI: AVX-512's instruction, on the vectors of AVX2.

inline constexpr const char* kIsa = "avxvnni";
inline constexpr DotInstruction kDotInstruction = DotInstruction::UnsignedBySigned;
// 12 sums, 2 weight vectors and a broadcast: 15 of 16 registers.
inline constexpr int kIntTileTokens = 6;

DQ_INLINE Ints dot(Ints sum, Ints weights, Ints tokens) {
#if defined(__GNUC__) && !defined(__clang__)
  // With the intrinsic, GCC 12 copies each sum to another register and back on every step.
  asm("%{vex%} vpdpbusd %2, %1, %0" : "+x"(sum) : "x"(weights), "x"(tokens));
  return sum;
#else
  return _mm256_dpbusd_avx_epi32(sum, weights, tokens);
#endif
}
DQ_INLINE Ints wideDot(Ints sum, Ints weights, Ints tokens) { return dot(sum, weights, tokens); }
