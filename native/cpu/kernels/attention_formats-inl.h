// The number formats of attention's two products. Queries and probabilities are the left operand, and are broadcast.
// Keys and values are the right one, with kDepth neighbours along the sum in each lane.

inline constexpr size_t kStripColumns = kTileVectors * kLanes;
inline constexpr int kLargestCode = 127;
inline constexpr int kLargestProbability = 255;

template <DType Right>
struct FloatFormat {
  using Sum = Floats;
  using Lane = float;
  static constexpr const char* kName = Right == DType::F32 ? "f32" : "f32 on f16";
  static constexpr DType kRight = Right;
  static constexpr size_t kDepth = 1;
  static constexpr int kRows = kFloatTileTokens;
  DQ_INLINE static Floats loadRight(const uint8_t* from) { return loadAsFloats(Right, from, 0); }
  DQ_INLINE static Floats apply(Floats sum, Floats left, Floats right) { return mulAdd(right, left, sum); }
  template <int Centre>
  DQ_INLINE static void storeLeft(uint8_t* to, const Floats (&values)[4]) {
    unroll<4>([&](auto vector) { store(to + vector * kVectorBytes, values[vector]); });
  }
};

#ifdef DQ_BF16_DOTS
struct Bf16Format {
  using Sum = Floats;
  using Lane = int32_t;
  static constexpr const char* kName = "bf16";
  static constexpr DType kRight = DType::BF16;
  static constexpr size_t kDepth = 2;
  static constexpr int kRows = kFloatTileTokens;
  DQ_INLINE static Ints loadRight(const uint8_t* from) { return loadInts(from); }
  DQ_INLINE static Floats apply(Floats sum, Ints left, Ints right) { return dotBf16(sum, left, right); }
  template <int Centre>
  DQ_INLINE static void storeLeft(uint8_t* to, const Floats (&values)[4]) {
    store(to, narrowToBf16(values[0], values[1]));
    store(to + kVectorBytes, narrowToBf16(values[2], values[3]));
  }
};
#endif

#ifdef DQ_NARROW_SUMS
// AVX2's byte product saturates on eight bits each side. This one takes as many multiplies, and is exact.
struct IntFormat {
  using Sum = Ints;
  using Lane = int32_t;
  static constexpr const char* kName = "int8";
  static constexpr DType kRight = DType::I8;
  static constexpr size_t kDepth = 2;
  static constexpr int kRows = 6;
  static constexpr int kQueryOffset = 0;
  static constexpr int kProbabilityOffset = 0;
  DQ_INLINE static Ints loadRight(const uint8_t* from) { return loadI8Pairs(from); }
  DQ_INLINE static Ints apply(Ints sum, Ints left, Ints right) { return dotPairs(sum, left, right); }
  template <int Centre>
  DQ_INLINE static void storeLeft(uint8_t* to, const Floats (&values)[4]) {
    store(to, narrowToHalves(roundToInts(values[0]), roundToInts(values[1])));
    store(to + kVectorBytes, narrowToHalves(roundToInts(values[2]), roundToInts(values[3])));
  }
};
#else
struct IntFormat {
  using Sum = Ints;
  using Lane = int32_t;
  static constexpr const char* kName = "int8";
  static constexpr DType kRight = DType::I8;
  static constexpr size_t kDepth = 4;
  static constexpr int kRows = kIntTileTokens;
  static constexpr bool kUnsignedLeft = kDotInstruction != DotInstruction::SignedBySigned;
  // What is added to the left operand to make it fit the instruction. Each sum starts at minus what that adds to it.
  static constexpr int kQueryOffset = kUnsignedLeft ? 128 : 0;
  static constexpr int kProbabilityOffset = kUnsignedLeft ? 0 : -128;
  DQ_INLINE static Ints loadRight(const uint8_t* from) { return loadInts(from); }
  DQ_INLINE static Ints apply(Ints sum, Ints left, Ints right) { return dot(sum, left, right); }
  // The values less Centre fit signed bytes.
  template <int Centre>
  DQ_INLINE static void storeLeft(uint8_t* to, const Floats (&values)[4]) {
    const auto level = [&](size_t vector) { return sub32(roundToInts(values[vector]), splat32(Centre)); };
    store(to, bitXor(narrowLanes({level(0), level(1), level(2), level(3)}), splat8(kUnsignedLeft ? 128 : 0)));
  }
};
#endif

template <class Format>
inline constexpr bool kIsInt = Format::kRight == DType::I8;
template <class Format>
inline constexpr size_t kLeftBytes = 4 / Format::kDepth;
template <class Format>
inline constexpr size_t kRightBytes = sizeOf(Format::kRight);
template <class Format>
inline constexpr size_t kLaneBytes = Format::kDepth * kRightBytes<Format>;

// Where the parts of a tile start, for heads of this padded width.
template <class Format>
constexpr size_t valuesAt(size_t padded) {
  return kTileKeys * padded * kRightBytes<Format>;
}
template <class Format>
constexpr size_t termsAt(size_t padded) {
  return 2 * valuesAt<Format>(padded);
}
