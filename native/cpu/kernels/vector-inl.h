// Helpers built from an instruction set's vector operations.

inline constexpr size_t kVectorBytes = 4 * kLanes;
inline constexpr int kPanelVectors = kPanelRows / kLanes;
inline constexpr bool kTwinPanels = 4 * kPanelVectors <= kRegisters / 2;
inline constexpr size_t kCacheLine = 64;
// How far ahead of a sequential read to prefetch.
inline constexpr size_t kPrefetchDistance = 2048;

DQ_INLINE void prefetch(const void* address) {
  hintLine(address);
#ifdef __GNUC__
  // GCC takes a function that only prefetches for one that does nothing, and drops its calls.
  asm volatile("");
#endif
}

// Calls body(Constant<0>) to body(Constant<Count - 1>). Constant indices keep arrays of vectors in registers.
template <int Count, class Body>
DQ_INLINE void unroll(const Body& body) {
  if constexpr (Count > 0) {
    unroll<Count - 1>(body);
    body(Constant<Count - 1>{});
  }
}

// Calls body(index) for each vector of a panel's rows: unrolled only where a sum for each fits the registers.
template <class Body>
DQ_INLINE void forEachPanelVector(const Body& body) {
  if constexpr (kPanelVectors <= 4) {
    unroll<kPanelVectors>([&](auto vector) { body(size_t{vector}); });
  } else {
    for (size_t vector = 0; vector < kPanelVectors; ++vector) body(vector);
  }
}

// Stops the compiler from turning a loop of table reads into gathers or lane inserts, which are slower.
DQ_INLINE uint64_t keepScalar(uint64_t value) {
#ifdef __GNUC__
  asm("" : "+r"(value));
#endif
  return value;
}

// Hides where a pointer points. Otherwise GCC keeps what it points to in registers that a tile cannot spare.
template <class Element>
DQ_INLINE Element* opaque(Element* pointer) {
#ifdef __GNUC__
  asm volatile("" : "+r"(pointer));
#endif
  return pointer;
}

DQ_INLINE Ints splat8(int value) {
  return splat32(static_cast<int32_t>((static_cast<uint32_t>(value) & 0xff) * 0x01010101u));
}

// The four bytes at an address, in every lane.
template <class Lane>
DQ_INLINE auto broadcast(const uint8_t* from) {
  Lane lane;
  std::memcpy(&lane, from, sizeof lane);
  if constexpr (std::is_same_v<Lane, float>) {
    return splat(lane);
  } else {
#ifdef DQ_BROADCAST_FOUR
    return broadcastFour(from);
#else
    return splat32(lane);
#endif
  }
}

DQ_INLINE int32_t sumOfLanes(Ints value) {
  uint32_t lanes[kLanes];
  store(lanes, value);
  return static_cast<int32_t>(std::accumulate(lanes, lanes + kLanes, 0u));
}

// Magnitudes order like their bits, with NaN above infinity.
DQ_INLINE Ints magnitudeBits(Floats value) { return bitAnd(asInts(value), splat32(INT32_MAX)); }
DQ_INLINE Floats magnitude(Floats value) { return asFloats(magnitudeBits(value)); }
DQ_INLINE Floats square(Floats value) { return mul(value, value); }
DQ_INLINE Ints clamp32(Ints value, int32_t least, int32_t most) {
  return min32(max32(value, splat32(least)), splat32(most));
}
DQ_INLINE Ints signBits(Ints value) { return bitAnd(value, splat32(INT32_MIN)); }
DQ_INLINE Floats flipSigns(Floats value, Ints whereNegative) {
  return asFloats(bitXor(asInts(value), signBits(whereNegative)));
}

DQ_INLINE Floats loadAsFloats(DType dtype, const void* data, size_t index) {
  if (dtype == DType::F32) return loadFloats(static_cast<const float*>(data) + index);
  const uint16_t* halves = static_cast<const uint16_t*>(data) + index;
  return dtype == DType::F16 ? loadF16(halves) : asFloats(shiftLeft<16>(loadU16(halves)));
}

DQ_INLINE Ints roundToBf16(Floats value) {
  const Ints isNan = signMask(sub32(splat32(static_cast<int32_t>(kInfinityBits)), magnitudeBits(value)));
  const Ints bits = asInts(value);
  const Ints rounded = add32(add32(bits, splat32(0x7fff)), bitAnd(shiftRight<16>(bits), splat32(1)));
  // Rounding could carry a NaN into zero or infinity; all ones is a NaN.
  return shiftRight<16>(bitOr(rounded, isNan));
}

DQ_INLINE void storeFromFloats(DType dtype, void* data, size_t index, Floats value) {
  if (dtype == DType::F32) return store(static_cast<float*>(data) + index, value);
  uint16_t* halves = static_cast<uint16_t*>(data) + index;
  if (dtype == DType::F16) return storeF16(halves, value);
  storeU16(halves, roundToBf16(value));
}

// The last vector of a row of `length` elements, filled up with zeros.
DQ_INLINE Floats loadTail(DType dtype, const void* row, size_t index, size_t length) {
  float tail[kLanes] = {};
  std::memcpy(tail, elementAt(dtype, row, index), (length - index) * sizeOf(dtype));
  return loadAsFloats(dtype, tail, 0);
}

// Calls body(index, load) for each vector of a row, where load(dtype, row) never reads past `length` elements.
template <class Body>
DQ_INLINE void forEachVector(size_t length, const Body& body) {
  size_t index = 0;
  for (; index + kLanes <= length; index += kLanes) {
    body(index, [index](DType dtype, const void* row) { return loadAsFloats(dtype, row, index); });
  }
  if (index < length) body(index, [=](DType dtype, const void* row) { return loadTail(dtype, row, index, length); });
}

// Sums term(index) over the width, in an order that does not depend on the vector length.
template <class Term>
DQ_INLINE float orderedSum(size_t width, const Term& term) {
  alignas(64) float lanes[kWidthMultiple] = {};
  const size_t length = sumPartLength(static_cast<uint32_t>(width));
  for (size_t first = 0; first < width; first += length) {
    Floats sums[kPanelVectors];
    unroll<kPanelVectors>([&](auto vector) { sums[vector] = splat(0); });
    for (size_t index = first; index < std::min(first + length, width); index += kWidthMultiple) {
      unroll<kPanelVectors>([&](auto vector) { sums[vector] = add(sums[vector], term(index + vector * kLanes)); });
    }
    unroll<kPanelVectors>(
        [&](auto vector) { store(lanes + vector * kLanes, add(loadFloats(lanes + vector * kLanes), sums[vector])); });
  }
  for (size_t half = kWidthMultiple / 2; half > 0; half /= 2) {
    for (size_t lane = 0; lane < half; ++lane) lanes[lane] += lanes[lane + half];
  }
  return lanes[0];
}
