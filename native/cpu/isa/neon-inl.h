// Vector operations for AArch64 with the dot product extension. portable-inl.h says what each one means.

inline constexpr const char* kIsa = "neon";
inline constexpr DotInstruction kDotInstruction = DotInstruction::SignedBySigned;
inline constexpr int kRegisters = 32;
inline constexpr int kLanes = 4;
// 20 sums, 4 weight vectors and 5 broadcasts: 29 of 32 registers.
inline constexpr int kTileVectors = 4;
inline constexpr int kIntTileTokens = 5;
inline constexpr int kFloatTileTokens = 5;

using Floats = float32x4_t;
using Ints = int32x4_t;

DQ_INLINE uint8x16_t asBytes(Ints value) { return vreinterpretq_u8_s32(value); }
DQ_INLINE Ints fromBytes(uint8x16_t value) { return vreinterpretq_s32_u8(value); }

DQ_INLINE Floats loadFloats(const void* from) { return vld1q_f32(static_cast<const float*>(from)); }
DQ_INLINE void store(void* to, Floats value) { vst1q_f32(static_cast<float*>(to), value); }
DQ_INLINE Floats splat(float value) { return vdupq_n_f32(value); }
DQ_INLINE Floats add(Floats a, Floats b) { return vaddq_f32(a, b); }
DQ_INLINE Floats sub(Floats a, Floats b) { return vsubq_f32(a, b); }
DQ_INLINE Floats mul(Floats a, Floats b) { return vmulq_f32(a, b); }
DQ_INLINE Floats div(Floats a, Floats b) { return vdivq_f32(a, b); }
DQ_INLINE Floats larger(Floats a, Floats b) { return vmaxq_f32(a, b); }
DQ_INLINE Floats squareRoot(Floats value) { return vsqrtq_f32(value); }
DQ_INLINE Floats mulAdd(Floats a, Floats b, Floats c) { return vfmaq_f32(c, a, b); }
DQ_INLINE Ints asInts(Floats value) { return vreinterpretq_s32_f32(value); }
DQ_INLINE Floats asFloats(Ints value) { return vreinterpretq_f32_s32(value); }
DQ_INLINE Floats toFloats(Ints value) { return vcvtq_f32_s32(value); }
DQ_INLINE Ints roundToInts(Floats value) { return vcvtnq_s32_f32(value); }
DQ_INLINE Ints truncateToInts(Floats value) { return vcvtq_s32_f32(value); }

DQ_INLINE Ints loadInts(const void* from) { return fromBytes(vld1q_u8(static_cast<const uint8_t*>(from))); }
DQ_INLINE void store(void* to, Ints value) { vst1q_u8(static_cast<uint8_t*>(to), asBytes(value)); }
DQ_INLINE Ints splat32(int32_t value) { return vdupq_n_s32(value); }
DQ_INLINE Ints add32(Ints a, Ints b) {
  return vreinterpretq_s32_u32(vaddq_u32(vreinterpretq_u32_s32(a), vreinterpretq_u32_s32(b)));
}
DQ_INLINE Ints sub32(Ints a, Ints b) {
  return vreinterpretq_s32_u32(vsubq_u32(vreinterpretq_u32_s32(a), vreinterpretq_u32_s32(b)));
}
DQ_INLINE Ints mul32(Ints a, Ints b) {
  return vreinterpretq_s32_u32(vmulq_u32(vreinterpretq_u32_s32(a), vreinterpretq_u32_s32(b)));
}
DQ_INLINE Ints min32(Ints a, Ints b) { return vminq_s32(a, b); }
DQ_INLINE Ints max32(Ints a, Ints b) { return vmaxq_s32(a, b); }
DQ_INLINE int32_t largestLane(Ints value) { return vmaxvq_s32(value); }
DQ_INLINE Ints bitAnd(Ints a, Ints b) { return vandq_s32(a, b); }
DQ_INLINE Ints bitOr(Ints a, Ints b) { return vorrq_s32(a, b); }
DQ_INLINE Ints bitXor(Ints a, Ints b) { return veorq_s32(a, b); }
template <int Count>
DQ_INLINE Ints shiftLeft(Ints value) {
  return vshlq_n_s32(value, Count);
}
template <int Count>
DQ_INLINE Ints shiftRight(Ints value) {
  return vreinterpretq_s32_u32(vshrq_n_u32(vreinterpretq_u32_s32(value), Count));
}
DQ_INLINE Ints signMask(Ints value) { return vshrq_n_s32(value, 31); }

DQ_INLINE Ints add8(Ints a, Ints b) { return fromBytes(vaddq_u8(asBytes(a), asBytes(b))); }
DQ_INLINE Ints sub8(Ints a, Ints b) { return fromBytes(vsubq_u8(asBytes(a), asBytes(b))); }
DQ_INLINE Ints isAbove8(Ints a, Ints b) { return fromBytes(vshrq_n_u8(vcgtq_u8(asBytes(a), asBytes(b)), 7)); }
template <int Byte>
DQ_INLINE Ints byteToTop(Ints value) {
  constexpr int32_t kPick = Byte << 24 | 0xffffff;
  constexpr int32_t kPicks[] = {kPick, kPick + (4 << 24), kPick + (8 << 24), kPick + (12 << 24)};
  return fromBytes(vqtbl1q_u8(asBytes(value), asBytes(vld1q_s32(kPicks))));
}

DQ_INLINE Ints signMask8(Ints value) { return fromBytes(vcltzq_s8(vreinterpretq_s8_s32(value))); }

DQ_INLINE Ints evenLanes(Ints a, Ints b) { return vuzp1q_s32(a, b); }
DQ_INLINE Ints oddLanes(Ints a, Ints b) { return vuzp2q_s32(a, b); }
DQ_INLINE void interleaveBytes(Ints (&vectors)[4]) {
  const uint8x16x2_t even = vzipq_u8(asBytes(vectors[0]), asBytes(vectors[2]));
  const uint8x16x2_t odd = vzipq_u8(asBytes(vectors[1]), asBytes(vectors[3]));
  for (int half = 0; half < 2; ++half) {
    vectors[2 * half] = fromBytes(vzip1q_u8(even.val[half], odd.val[half]));
    vectors[2 * half + 1] = fromBytes(vzip2q_u8(even.val[half], odd.val[half]));
  }
}
DQ_INLINE Ints narrowLanes(const Ints (&vectors)[4]) {
  const int16x8_t low = vqmovn_high_s32(vqmovn_s32(vectors[0]), vectors[1]);
  const int16x8_t high = vqmovn_high_s32(vqmovn_s32(vectors[2]), vectors[3]);
  return vreinterpretq_s32_s8(vqmovn_high_s16(vqmovn_s16(low), high));
}
DQ_INLINE Ints narrowQuads(const Ints (&sums)[4], int shift) {
  constexpr int32_t kPicks[] = {0x0c080400, 0x0d090501, 0x0e0a0602, 0x0f0b0703};
  const int16x8_t count = vdupq_n_s16(static_cast<int16_t>(-shift));
  const int16x8_t low = vshlq_s16(vqmovn_high_s32(vqmovn_s32(sums[0]), sums[1]), count);
  const int16x8_t high = vshlq_s16(vqmovn_high_s32(vqmovn_s32(sums[2]), sums[3]), count);
  return vreinterpretq_s32_s8(vqtbl1q_s8(vqmovn_high_s16(vqmovn_s16(low), high), asBytes(vld1q_s32(kPicks))));
}

DQ_INLINE Ints loadTable(const void* from) { return loadInts(from); }
template <int Parts>
DQ_INLINE Ints lookup(const Ints* table, Ints index) {
  if constexpr (Parts == 1) {
    return fromBytes(vqtbl1q_u8(asBytes(table[0]), asBytes(index)));
  } else if constexpr (Parts == 2) {
    return fromBytes(vqtbl2q_u8({{asBytes(table[0]), asBytes(table[1])}}, asBytes(index)));
  } else {
    return fromBytes(
        vqtbl4q_u8({{asBytes(table[0]), asBytes(table[1]), asBytes(table[2]), asBytes(table[3])}}, asBytes(index)));
  }
}

DQ_INLINE Ints loadI8(const void* from) {
  int32_t word = 0;
  std::memcpy(&word, from, sizeof word);
  return vmovl_s16(vget_low_s16(vmovl_s8(vreinterpret_s8_s32(vdup_n_s32(word)))));
}
DQ_INLINE void storeLow8(void* to, Ints value) {
  const int32_t word = vgetq_lane_s32(lookup<1>(&value, splat32(0x0c080400)), 0);
  std::memcpy(to, &word, sizeof word);
}
template <int Scale>
DQ_INLINE Ints gather(const void* base, Ints indices) {
  int32_t lanes[kLanes];
  vst1q_s32(lanes, indices);
  for (int32_t& lane : lanes)
    std::memcpy(&lane, static_cast<const uint8_t*>(base) + ptrdiff_t{lane} * Scale, sizeof lane);
  return vld1q_s32(lanes);
}
DQ_INLINE Ints loadWords(const uint8_t* base, const uint32_t* offsets, size_t stride) {
  return fromBytes(vcombine_u8(vld1_u8(base + offsets[0]), vld1_u8(base + offsets[stride])));
}
DQ_INLINE Ints loadU16(const void* from) {
  return vreinterpretq_s32_u32(vmovl_u16(vld1_u16(static_cast<const uint16_t*>(from))));
}
DQ_INLINE void storeU16(void* to, Ints value) { vst1_s16(static_cast<int16_t*>(to), vmovn_s32(value)); }
DQ_INLINE Floats loadF16(const void* from) {
  return vcvt_f32_f16(vreinterpret_f16_u16(vld1_u16(static_cast<const uint16_t*>(from))));
}
DQ_INLINE void storeF16(void* to, Floats value) {
  vst1_u16(static_cast<uint16_t*>(to), vreinterpret_u16_f16(vcvt_f16_f32(value)));
}

DQ_INLINE Floats hadamardLanes(Floats value) {
  constexpr float kSigns[] = {1, -1, 1, -1, 1, 1, -1, -1};
  value = mulAdd(value, vld1q_f32(kSigns), vrev64q_f32(value));
  return mulAdd(value, vld1q_f32(kSigns + 4), vextq_f32(value, value, 2));
}

DQ_INLINE Ints dot(Ints sum, Ints weights, Ints tokens) {
  return vdotq_s32(sum, vreinterpretq_s8_s32(weights), vreinterpretq_s8_s32(tokens));
}
DQ_INLINE Ints wideDot(Ints sum, Ints weights, Ints tokens) { return dot(sum, weights, tokens); }

DQ_INLINE void hintLine(const void* address) { __builtin_prefetch(address, 0, 2); }
