// Vector operations in plain C++. The other instruction sets give the same bits, except in mulAdd.

inline constexpr const char* kIsa = "portable";
inline constexpr DotInstruction kDotInstruction = DotInstruction::SignedBySigned;
inline constexpr int kLanes = 16;
inline constexpr int kTileVectors = 1;
inline constexpr int kIntTileTokens = 2;
inline constexpr int kFloatTileTokens = 2;

// Integer lanes are unsigned so that they wrap; operations that need a sign cast to it.
using Floats = std::array<float, kLanes>;
using Ints = std::array<uint32_t, kLanes>;
using Bytes = std::array<uint8_t, 4 * kLanes>;

template <class Vector, class Lane>
inline Vector generate(const Lane& lane) {
  Vector result;
  DQ_KEEP_LOOP
  for (size_t index = 0; index < result.size(); ++index)
    result[index] = static_cast<typename Vector::value_type>(lane(index));
  return result;
}

template <class Vector, class Operation>
inline Vector zip(const Vector& a, const Vector& b, const Operation& operation) {
  return generate<Vector>([&](size_t lane) { return operation(a[lane], b[lane]); });
}

template <class Operation>
inline Ints zipBytes(const Ints& a, const Ints& b, const Operation& operation) {
  return std::bit_cast<Ints>(zip(std::bit_cast<Bytes>(a), std::bit_cast<Bytes>(b), operation));
}

template <class Vector>
inline Vector loadAs(const void* from) {
  Vector value;
  std::memcpy(&value, from, sizeof value);
  return value;
}

template <class Vector>
inline void store(void* to, const Vector& value) {
  std::memcpy(to, &value, sizeof value);
}

inline int32_t asSigned(uint32_t lane) { return static_cast<int32_t>(lane); }

inline Floats loadFloats(const void* from) { return loadAs<Floats>(from); }
inline Floats splat(float value) {
  return generate<Floats>([&](size_t) { return value; });
}
inline Floats add(const Floats& a, const Floats& b) { return zip(a, b, std::plus()); }
inline Floats sub(const Floats& a, const Floats& b) { return zip(a, b, std::minus()); }
inline Floats mul(const Floats& a, const Floats& b) { return zip(a, b, std::multiplies()); }
inline Floats div(const Floats& a, const Floats& b) { return zip(a, b, std::divides()); }
// a * b + c. Rounds twice here, and once on the other instruction sets.
inline Floats mulAdd(const Floats& a, const Floats& b, const Floats& c) {
  return generate<Floats>([&](size_t lane) { return a[lane] * b[lane] + c[lane]; });
}
inline Ints asInts(const Floats& value) { return std::bit_cast<Ints>(value); }
inline Floats asFloats(const Ints& value) { return std::bit_cast<Floats>(value); }
inline Floats toFloats(const Ints& value) {
  return generate<Floats>([&](size_t lane) { return asSigned(value[lane]); });
}
// To nearest, ties to even, for magnitudes below 2^22.
inline Ints roundToInts(const Floats& value) {
  constexpr float kShift = 0x1.8p23f;
  return generate<Ints>(
      [&](size_t lane) { return std::bit_cast<uint32_t>(value[lane] + kShift) - std::bit_cast<uint32_t>(kShift); });
}
inline Ints truncateToInts(const Floats& value) {
  return generate<Ints>([&](size_t lane) { return static_cast<int32_t>(value[lane]); });
}

inline Ints loadInts(const void* from) { return loadAs<Ints>(from); }
inline Ints splat32(int32_t value) {
  return generate<Ints>([&](size_t) { return value; });
}
inline Ints add32(const Ints& a, const Ints& b) { return zip(a, b, std::plus()); }
inline Ints sub32(const Ints& a, const Ints& b) { return zip(a, b, std::minus()); }
inline Ints mul32(const Ints& a, const Ints& b) { return zip(a, b, std::multiplies()); }
inline Ints min32(const Ints& a, const Ints& b) {
  return zip(a, b, [](uint32_t x, uint32_t y) { return std::min(asSigned(x), asSigned(y)); });
}
inline Ints max32(const Ints& a, const Ints& b) {
  return zip(a, b, [](uint32_t x, uint32_t y) { return std::max(asSigned(x), asSigned(y)); });
}
inline int32_t largestLane(const Ints& value) {
  int32_t largest = INT32_MIN;
  for (const uint32_t lane : value) largest = std::max(largest, asSigned(lane));
  return largest;
}
inline Ints bitAnd(const Ints& a, const Ints& b) { return zip(a, b, std::bit_and()); }
inline Ints bitOr(const Ints& a, const Ints& b) { return zip(a, b, std::bit_or()); }
inline Ints bitXor(const Ints& a, const Ints& b) { return zip(a, b, std::bit_xor()); }
template <int Count>
inline Ints shiftLeft(const Ints& value) {
  return generate<Ints>([&](size_t lane) { return value[lane] << Count; });
}
template <int Count>
inline Ints shiftRight(const Ints& value) {
  return generate<Ints>([&](size_t lane) { return value[lane] >> Count; });
}
// All ones in the negative lanes.
inline Ints signMask(const Ints& value) {
  return generate<Ints>([&](size_t lane) { return asSigned(value[lane]) >> 31; });
}

inline Ints add8(const Ints& a, const Ints& b) { return zipBytes(a, b, std::plus()); }
inline Ints sub8(const Ints& a, const Ints& b) { return zipBytes(a, b, std::minus()); }
// 1 in the bytes where a > b, unsigned.
inline Ints isAbove8(const Ints& a, const Ints& b) { return zipBytes(a, b, std::greater()); }
// Each lane's signed byte, times 2^24.
template <int Byte>
inline Ints byteToTop(const Ints& value) {
  return generate<Ints>([&](size_t lane) { return value[lane] >> 8 * Byte << 24; });
}

// A byte table of 16, 32 or 64 entries is held as 1, 2 or 4 parts of 16.
inline Ints loadTable(const void* from) {
  Ints part{};
  std::memcpy(&part, from, 16);
  return part;
}
template <int Parts>
inline Ints lookup(const Ints* table, const Ints& index) {
  const auto* entries = reinterpret_cast<const uint8_t*>(table);
  return zipBytes(index, index,
                  [&](uint8_t at, uint8_t) { return entries[Parts == 1 ? at : at / 16 * sizeof(Ints) + at % 16]; });
}

// One narrow element per lane. storeU16 needs lanes that fit.
using Halves = std::array<uint16_t, kLanes>;
inline Ints loadI8(const void* from) {
  return generate<Ints>([&](size_t lane) { return static_cast<const int8_t*>(from)[lane]; });
}
inline void storeLow8(void* to, const Ints& value) {
  store(to, generate<std::array<uint8_t, kLanes>>([&](size_t lane) { return value[lane]; }));
}
inline Ints loadU16(const void* from) {
  return generate<Ints>([halves = loadAs<Halves>(from)](size_t lane) { return halves[lane]; });
}
inline void storeU16(void* to, const Ints& value) {
  store(to, generate<Halves>([&](size_t lane) { return value[lane]; }));
}
inline Floats loadF16(const void* from) {
  return generate<Floats>([halves = loadAs<Halves>(from)](size_t lane) { return f16ToFloat(halves[lane]); });
}
inline void storeF16(void* to, const Floats& value) {
  store(to, generate<Halves>([&](size_t lane) { return floatToF16(value[lane]); }));
}

// The Walsh-Hadamard stages within one vector, narrowest first.
inline Floats hadamardLanes(Floats value) {
  for (size_t stride = 1; stride < kLanes; stride *= 2) {
    value = generate<Floats>(
        [&](size_t lane) { return value[lane ^ stride] + (lane & stride ? -value[lane] : value[lane]); });
  }
  return value;
}

// Adds to each lane the products of its four bytes. kDotInstruction says whether weights are signed.
inline Ints dot(const Ints& sum, const Ints& weights, const Ints& tokens) {
  using Shorts = std::array<int16_t, 2 * kLanes>;
  const auto w = std::bit_cast<Shorts>(weights);
  const auto x = std::bit_cast<Shorts>(tokens);
  // A product of two signed bytes fits 16 bits, the one multiply that every vector unit has.
  const auto even = std::bit_cast<Ints>(
      zip(w, x, [](int16_t a, int16_t b) { return static_cast<int8_t>(a) * static_cast<int8_t>(b); }));
  const auto odd = std::bit_cast<Ints>(zip(w, x, [](int16_t a, int16_t b) { return (a >> 8) * (b >> 8); }));
  const auto bothHalves = [](uint32_t pair) {
    return static_cast<uint32_t>((asSigned(pair << 16) >> 16) + (asSigned(pair) >> 16));
  };
  return generate<Ints>([&](size_t lane) { return sum[lane] + bothHalves(even[lane]) + bothHalves(odd[lane]); });
}
// The same, exact for all bytes even where dot() saturates.
inline Ints wideDot(const Ints& sum, const Ints& weights, const Ints& tokens) { return dot(sum, weights, tokens); }

// Into the second-level cache, which can have more lines in flight than the first.
inline void prefetch(const void*) {}
