// Vector operations for any CPU. The other instruction sets give the same bits, except in mulAdd.

inline constexpr const char* kIsa = "portable";
inline constexpr DotInstruction kDotInstruction = DotInstruction::SignedBySigned;
inline constexpr int kRegisters = 16;
inline constexpr int kLanes = 4;
inline constexpr int kTileVectors = 2;
inline constexpr int kIntTileTokens = 4;
inline constexpr int kFloatTileTokens = 4;

// GCC and Clang map their vector types to the baseline SIMD, such as SSE2. Other compilers get loops.
#ifdef __GNUC__
template <class Lane>
using Vector [[gnu::vector_size(4 * kLanes)]] = Lane;
#else
template <class Lane>
using Vector = std::array<Lane, 4 * kLanes / sizeof(Lane)>;
#endif

// Integer lanes are unsigned so that they wrap.
using Floats = Vector<float>;
using Ints = Vector<uint32_t>;

template <class Lane, class LaneAt>
inline Vector<Lane> generate(const LaneAt& laneAt) {
  Vector<Lane> result{};
  for (size_t lane = 0; lane < sizeof result / sizeof(Lane); ++lane) result[lane] = static_cast<Lane>(laneAt(lane));
  return result;
}

// Applies an operation to vectors, seen as lanes of another type.
template <class Lane, class Operation, class First, class... Rest>
inline First lanewise(const Operation& operation, First first, Rest... rest) {
  const auto apply = [&](auto... lanes) {
#ifdef __GNUC__
    return operation(lanes...);
#else
    return generate<Lane>([&](size_t lane) { return operation(lanes[lane]...); });
#endif
  };
  return std::bit_cast<First>(apply(std::bit_cast<Vector<Lane>>(first), std::bit_cast<Vector<Lane>>(rest)...));
}

template <class Value>
inline Value loadAs(const void* from, size_t index = 0) {
  Value value;
  std::memcpy(&value, static_cast<const uint8_t*>(from) + index * sizeof value, sizeof value);
  return value;
}

template <class Value>
inline void store(void* to, Value value) {
  std::memcpy(to, &value, sizeof value);
}

inline Floats loadFloats(const void* from) { return loadAs<Floats>(from); }
inline Floats splat(float value) { return Floats{value, value, value, value}; }
inline Floats add(Floats a, Floats b) { return lanewise<float>(std::plus(), a, b); }
inline Floats sub(Floats a, Floats b) { return lanewise<float>(std::minus(), a, b); }
inline Floats mul(Floats a, Floats b) { return lanewise<float>(std::multiplies(), a, b); }
inline Floats div(Floats a, Floats b) { return lanewise<float>(std::divides(), a, b); }
// NaN if b is.
inline Floats larger(Floats a, Floats b) {
  return lanewise<float>([](auto x, auto y) { return x > y ? x : y; }, a, b);
}
inline Floats squareRoot(Floats value) {
  return generate<float>([&](size_t lane) { return std::sqrt(value[lane]); });
}
// a * b + c. Rounds twice here, and once on the other instruction sets.
inline Floats mulAdd(Floats a, Floats b, Floats c) { return add(mul(a, b), c); }
inline Ints asInts(Floats value) { return std::bit_cast<Ints>(value); }
inline Floats asFloats(Ints value) { return std::bit_cast<Floats>(value); }
inline Floats toFloats(Ints value) {
  return generate<float>([&](size_t lane) { return static_cast<int32_t>(value[lane]); });
}
inline Ints truncateToInts(Floats value) {
  return generate<uint32_t>([&](size_t lane) { return static_cast<int32_t>(value[lane]); });
}

inline Ints loadInts(const void* from) { return loadAs<Ints>(from); }
inline Ints splat32(int32_t value) { return std::bit_cast<Ints>(Vector<int32_t>{value, value, value, value}); }
inline Ints add32(Ints a, Ints b) { return lanewise<uint32_t>(std::plus(), a, b); }
inline Ints sub32(Ints a, Ints b) { return lanewise<uint32_t>(std::minus(), a, b); }
inline Ints mul32(Ints a, Ints b) { return lanewise<uint32_t>(std::multiplies(), a, b); }
inline Ints min32(Ints a, Ints b) {
  return lanewise<int32_t>([](auto x, auto y) { return x < y ? x : y; }, a, b);
}
inline Ints max32(Ints a, Ints b) {
  return lanewise<int32_t>([](auto x, auto y) { return x < y ? y : x; }, a, b);
}
inline int32_t largestLane(Ints value) { return std::ranges::max(std::bit_cast<std::array<int32_t, kLanes>>(value)); }
inline Ints bitAnd(Ints a, Ints b) { return lanewise<uint32_t>(std::bit_and(), a, b); }
inline Ints bitOr(Ints a, Ints b) { return lanewise<uint32_t>(std::bit_or(), a, b); }
inline Ints bitXor(Ints a, Ints b) { return lanewise<uint32_t>(std::bit_xor(), a, b); }
template <int Count, class Lane = uint32_t>
inline Ints shiftLeft(Ints value) {
  return lanewise<Lane>([](auto x) { return x << Count; }, value);
}
template <int Count, class Lane = uint32_t>
inline Ints shiftRight(Ints value) {
  return lanewise<Lane>([](auto x) { return x >> Count; }, value);
}
// All ones in the negative lanes.
inline Ints signMask(Ints value) { return shiftRight<31, int32_t>(value); }
// To nearest, ties to even, for magnitudes below 2^22.
inline Ints roundToInts(Floats value) { return sub32(asInts(add(value, splat(0x1.8p23f))), asInts(splat(0x1.8p23f))); }

inline Ints add8(Ints a, Ints b) { return lanewise<uint8_t>(std::plus(), a, b); }
inline Ints sub8(Ints a, Ints b) { return lanewise<uint8_t>(std::minus(), a, b); }
// 1 in the bytes where a > b, unsigned.
inline Ints isAbove8(Ints a, Ints b) { return bitAnd(lanewise<uint8_t>(std::greater(), a, b), splat32(0x01010101)); }
// Each lane's signed byte, times 2^24.
template <int Byte>
inline Ints byteToTop(Ints value) {
  return shiftLeft<24>(shiftRight<8 * Byte>(value));
}

// All ones in the negative bytes.
inline Ints signMask8(Ints value) { return shiftRight<7, int8_t>(value); }

// Every other lane of a and then of b.
inline Ints evenLanes(Ints a, Ints b) { return Ints{a[0], a[2], b[0], b[2]}; }
inline Ints oddLanes(Ints a, Ints b) { return Ints{a[1], a[3], b[1], b[3]}; }
// Byte i of each of the four goes to lane i, counting through all four.
inline void interleaveBytes(Ints (&vectors)[4]) {
  uint8_t bytes[4][4 * kLanes];
  std::memcpy(bytes, vectors, sizeof bytes);
  for (size_t vector = 0; vector < 4; ++vector) {
    vectors[vector] = std::bit_cast<Ints>(
        generate<uint8_t>([&](size_t byte) { return bytes[byte % 4][vector * kLanes + byte / 4]; }));
  }
}
// The lanes of all four in order, saturated to signed bytes.
inline Ints narrowLanes(const Ints (&vectors)[4]) {
  return std::bit_cast<Ints>(generate<int8_t>([&](size_t byte) {
    return std::clamp(static_cast<int32_t>(vectors[byte / kLanes][byte % kLanes]), INT8_MIN, INT8_MAX);
  }));
}
// Each lane's four sums, shifted down by up to 7 and saturated, as its four signed bytes.
inline Ints narrowQuads(const Ints (&sums)[4], int shift) {
  const auto byte = [&](size_t index) {
    const Ints shifted = lanewise<int32_t>([shift](auto x) { return x >> shift; }, sums[index]);
    return bitAnd(min32(max32(shifted, splat32(INT8_MIN)), splat32(INT8_MAX)), splat32(0xff));
  };
  return bitOr(bitOr(byte(0), shiftLeft<8>(byte(1))), bitOr(shiftLeft<16>(byte(2)), shiftLeft<24>(byte(3))));
}

// A byte table of 16, 32 or 64 entries is held as 1, 2 or 4 parts of 16.
inline Ints loadTable(const void* from) { return loadInts(from); }
template <int Parts>
inline Ints lookup(const Ints* table, Ints index) {
  const auto entry = [&](uint32_t at) { return uint32_t{loadAs<uint8_t>(table, at & 0xff)}; };
  return generate<uint32_t>([&](size_t lane) {
    const uint32_t quad = index[lane];
    return entry(quad) | entry(quad >> 8) << 8 | entry(quad >> 16) << 16 | entry(quad >> 24) << 24;
  });
}

// One narrow element per lane. storeU16 needs lanes that fit.
template <class Narrow, class LaneAt>
inline void storeNarrow(void* to, const LaneAt& laneAt) {
  for (size_t lane = 0; lane < kLanes; ++lane)
    store(static_cast<Narrow*>(to) + lane, static_cast<Narrow>(laneAt(lane)));
}
inline Ints loadI8(const void* from) {
  return generate<uint32_t>([&](size_t lane) { return loadAs<int8_t>(from, lane); });
}
inline void storeLow8(void* to, Ints value) {
  storeNarrow<uint8_t>(to, [&](size_t lane) { return value[lane]; });
}
// The four bytes at each index times Scale.
template <int Scale>
inline Ints gather(const void* base, Ints indices) {
  return generate<uint32_t>([&](size_t lane) {
    return loadAs<uint32_t>(static_cast<const uint8_t*>(base) + size_t{indices[lane]} * Scale, 0);
  });
}
// Eight bytes from each of kLanes / 2 offsets, which are `stride` apart.
inline Ints loadWords(const uint8_t* base, const uint32_t* offsets, size_t stride) {
  return std::bit_cast<Ints>(
      Vector<uint64_t>{loadAs<uint64_t>(base + offsets[0]), loadAs<uint64_t>(base + offsets[stride])});
}
inline Ints loadU16(const void* from) {
  return generate<uint32_t>([&](size_t lane) { return loadAs<uint16_t>(from, lane); });
}
inline void storeU16(void* to, Ints value) {
  storeNarrow<uint16_t>(to, [&](size_t lane) { return value[lane]; });
}
inline Floats loadF16(const void* from) {
  return generate<float>([&](size_t lane) { return f16ToFloat(loadAs<uint16_t>(from, lane)); });
}
inline void storeF16(void* to, Floats value) {
  storeNarrow<uint16_t>(to, [&](size_t lane) { return floatToF16(value[lane]); });
}

// The Walsh-Hadamard stages within one vector, narrowest first.
inline Floats hadamardLanes(Floats value) {
  value = mulAdd(value, Floats{1, -1, 1, -1}, Floats{value[1], value[0], value[3], value[2]});
  return mulAdd(value, Floats{1, 1, -1, -1}, Floats{value[2], value[3], value[0], value[1]});
}

// Adds to each lane the products of its four bytes. kDotInstruction says whether weights are signed.
inline Ints dot(Ints sum, Ints weights, Ints tokens) {
  // A product of two signed bytes fits 16 bits, the one multiply that every vector unit has.
  const auto addHighBytes = [&](Ints w, Ints x) {
    const Ints products = lanewise<int16_t>(std::multiplies(), shiftRight<8, int16_t>(w), shiftRight<8, int16_t>(x));
    sum = add32(sum, add32(shiftRight<16, int32_t>(shiftLeft<16>(products)), shiftRight<16, int32_t>(products)));
  };
  addHighBytes(weights, tokens);
  addHighBytes(shiftLeft<8>(weights), shiftLeft<8>(tokens));
  return sum;
}
// The same, exact for all bytes even where dot() saturates.
inline Ints wideDot(Ints sum, Ints weights, Ints tokens) { return dot(sum, weights, tokens); }

// Into the second-level cache, which can have more lines in flight than the first.
inline void hintLine(const void*) {}
