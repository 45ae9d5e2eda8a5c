// Turns a transformed row into the bytes and terms that the GEMM reads.
// Nothing here fuses a multiply with an add, so every instruction set picks the same codes.

// lanesAt() for a vector of bytes' worth of channels from `index`, saturated.
template <class LanesAt>
DQ_INLINE Ints bytesFrom(size_t index, const LanesAt& lanesAt) {
  return narrowLanes(
      {lanesAt(index), lanesAt(index + kLanes), lanesAt(index + 2 * kLanes), lanesAt(index + 3 * kLanes)});
}

// The levels must fit signed bytes.
template <class LevelsAt>
DQ_INLINE void storeLevels(uint8_t* bytes, size_t length, const LevelsAt& levelsAt) {
  size_t index = 0;
  for (; index + kVectorBytes <= length; index += kVectorBytes) store(bytes + index, bytesFrom(index, levelsAt));
  for (; index < length; index += kLanes) storeLow8(bytes + index, levelsAt(index));
}

// Levels are integers, so the boundaries between them are multiples of one half. A value's half-unit cell
// fits a byte, and the search for its level runs on four times as many lanes as it would on floats.
DQ_INLINE void searchLevels(const TokenEncoding& encoding, const float* values, float toCells, uint8_t* bytes) {
  const Ints levels[] = {loadTable(encoding.positiveLevels.data()), loadTable(encoding.positiveLevels.data() + 16)};
  const auto cellsAt = [&](size_t index) {
    // Capped as a float, since a small step could take it past the integers.
    const Ints size = min32(magnitudeBits(mul(loadFloats(values + index), splat(toCells))), asInts(splat(255)));
    return sub32(truncateToInts(asFloats(size)), splat32(128));
  };
  for (size_t index = 0, width = encoding.width; index < width; index += kVectorBytes) {
    const Ints cell = add8(bytesFrom(index, cellsAt), splat8(128));
    Ints position = splat32(0);
    for (int step = 0; step < encoding.bits - 1; ++step) {
      const Ints thresholds = loadTable(encoding.thresholds[static_cast<size_t>(step)].data());
      position = add8(add8(position, position), isAbove8(cell, lookup<1>(&thresholds, position)));
    }
    const Ints sign = signMask8(bytesFrom(index, [&](size_t at) { return loadInts(values + at); }));
    store(bytes + index, sub8(bitXor(lookup<2>(levels, position), sign), sign));
  }
}

DQ_INLINE double sumOfSquares(const float* values, size_t width) {
  return orderedSum(width, [&](size_t index) { return square(loadFloats(values + index)); });
}

// What level 1 stands for, on a grid that follows the token's norm.
DQ_INLINE double unitByNorm(const TokenEncoding& encoding, const float* values) {
  if (encoding.norm == VectorNorm::L2) return std::sqrt(sumOfSquares(values, encoding.width)) * encoding.step;
  return double{orderedSum(encoding.width, [&](size_t index) { return magnitude(loadFloats(values + index)); })} *
         encoding.step;
}

// These two return the token's one scale, in the units of its values.
DQ_INLINE double encodeLevels(const TokenEncoding& encoding, const float* values, uint8_t* bytes) {
  const size_t width = encoding.width;
  const double unit = unitByNorm(encoding, values);
  searchLevels(encoding, values, unit > 0 ? static_cast<float>(2 / unit) : 0, bytes);
  if (!encoding.unbiased || unit == 0) return unit;
  return sumOfSquares(values, width) / orderedSum(width, [&](size_t index) {
           return mul(loadFloats(values + index), toFloats(loadI8(bytes + index)));
         });
}

// Capped as a float, since it could lie past the integers.
DQ_INLINE Ints roundCapped(Floats value, float cap) {
  return roundToInts(flipSigns(asFloats(min32(magnitudeBits(value), asInts(splat(cap)))), asInts(value)));
}

DQ_INLINE double encodeClipped(const TokenEncoding& encoding, const float* values, uint8_t* bytes) {
  const double unit = unitByNorm(encoding, values);
  const Floats toLevels = splat(unit > 0 ? static_cast<float>(1 / unit) : 0);
  const int32_t half = 1 << (encoding.bits - 1);
  storeLevels(bytes, encoding.width, [&](size_t index) {
    return clamp32(roundCapped(mul(loadFloats(values + index), toLevels), 256), -half, half - 1);
  });
  return unit;
}

// A group 2^100 below its token's largest value is zero to float precision, and its inverse could overflow.
inline constexpr float kNegligible = 0x1p-100f;

// The largest of view(value) in each lane. `view` gives a float's bits.
template <class View>
DQ_INLINE Ints largestByLane(Ints largest, const float* values, size_t length, const View& view) {
  const auto at = [&](size_t index) { return view(loadFloats(values + index)); };
  size_t index = 0;
  for (; index + 4 * kLanes <= length; index += 4 * kLanes) {
    largest = max32(largest,
                    max32(max32(at(index), at(index + kLanes)), max32(at(index + 2 * kLanes), at(index + 3 * kLanes))));
  }
  for (; index < length; index += kLanes) largest = max32(largest, at(index));
  return largest;
}

// Over a group, and at least 0.
template <class View>
DQ_INLINE float largestOf(const float* values, size_t length, const View& view) {
  return std::bit_cast<float>(largestLane(largestByLane(splat32(0), values, length, view)));
}

DQ_INLINE float largestMagnitude(const float* values, size_t length) {
  return largestOf(values, length, [&](Floats value) { return magnitudeBits(value); });
}

struct GroupCode {
  float scale;  // in the units of the values
  int32_t zero = 0;
};

DQ_INLINE float stepsPerUnit(int32_t steps, float range) {
  return range > kNegligible ? static_cast<float>(steps) / range : 0;
}

// Round to nearest on a uniform grid over the group's range, which always includes zero.
template <ActivationFormat Format>
DQ_INLINE GroupCode encodeIntGroup(int bits, const float* values, size_t length, uint8_t* bytes) {
  constexpr bool kSymmetric = Format == ActivationFormat::Int;
  const int32_t steps = (1 << (bits - (kSymmetric ? 1 : 0))) - 1;
  float depth = 0;
  if constexpr (Format == ActivationFormat::IntZeroPoint) {
    depth = largestOf(values, length, [&](Floats value) { return bitXor(asInts(value), splat32(INT32_MIN)); });
  }
  const float range = Format == ActivationFormat::IntZeroPoint
                          ? depth + largestOf(values, length, [&](Floats value) { return asInts(value); })
                          : largestMagnitude(values, length);
  const float inverse = stepsPerUnit(steps, range);
  const int32_t zero = Format == ActivationFormat::IntZeroPoint ? static_cast<int32_t>(depth * inverse + 0.5f) : 0;
  const int32_t keptZero = !kSymmetric && bits == 8 ? zero - 128 : 0;
  storeLevels(bytes, length, [&](size_t index) {
    const Ints level = roundToInts(mul(loadFloats(values + index), splat(inverse)));
    return kSymmetric ? level : add32(clamp32(level, -zero, steps - zero), splat32(keptZero));
  });
  return {range / static_cast<float>(steps), keptZero};
}

// Writes twice the E2M1 value nearest to value / scale. A true division, so that ties are ties.
DQ_INLINE GroupCode encodeFp4Group(float scale, const float* values, size_t length, uint8_t* bytes) {
  const float unit = scale / 2;
  for (size_t index = 0; index < length; index += kLanes) {
    const Floats halves = div(loadFloats(values + index), splat(unit));
    // The levels are 1 apart below 4, and then a quarter of the binade. Adding a float that is spaced so rounds to
    // them.
    const Ints binade = max32(bitAnd(asInts(halves), splat32(kInfinityBits)), asInts(splat(2)));
    const Floats rounder = mul(asFloats(binade), splat(0x1.8p22f));
    storeLow8(bytes + index, clamp32(truncateToInts(sub(add(halves, rounder), rounder)), -12, 12));
  }
  return {unit};
}

// encode(values, length, bytes) codes one group.
template <class Encode>
DQ_INLINE void encodeGroups(const TokenEncoding& encoding, ScaledRow row, uint8_t* bytes, SpanTerms terms,
                            const Encode& encode) {
  const size_t width = encoding.width;
  const size_t groupSize = encoding.groupSize;
  const size_t spanSize = encoding.span;
  for (size_t start = 0, span = 0; start < width; start += groupSize) {
    const size_t length = std::min(groupSize, width - start);
    const GroupCode group = encode(row.values + start, length, bytes + start);
    for (size_t covered = 0; covered < length; covered += spanSize, ++span) {
      terms.scales[span] = static_cast<float>(group.scale * row.scale);
      if (terms.zeros != nullptr) terms.zeros[span] = group.zero;
    }
  }
}

template <ActivationFormat Format>
DQ_KERNEL void encodeInts(const TokenEncoding& encoding, ScaledRow row, uint8_t* bytes, SpanTerms terms) {
  encodeGroups(encoding, row, bytes, terms, [bits = encoding.bits](const float* values, size_t length, uint8_t* out) {
    return encodeIntGroup<Format>(bits, values, length, out);
  });
}

DQ_KERNEL void encodeOnGrid(const TokenEncoding& encoding, StaticGrid grid, ScaledRow row, uint8_t* bytes,
                            SpanTerms terms) {
  const Floats inverse = splat(grid.inverseFor(row.scale));
  storeLevels(bytes, encoding.width, [&](size_t index) {
    const Ints level = roundCapped(mul(loadFloats(row.values + index), inverse), 2048);
    Ints code = clamp32(add32(level, splat32(grid.zero)), 0, grid.greatest);
    if (grid.shift() != 0) code = shiftRight<2>(code);
    return add32(bitAnd(code, splat32(grid.mask())), splat32(-128));
  });
  std::fill_n(terms.scales, encoding.spans(), static_cast<float>(grid.unitFor(row.scale) * row.scale));
  std::fill_n(terms.zeros, encoding.spans(), grid.byteOf(grid.zero));
}

DQ_KERNEL void encodeFp4(const TokenEncoding& encoding, ScaledRow row, uint8_t* bytes, SpanTerms terms) {
  // A rotation can leave a factor of sqrt(2) in the row's scale, and only powers of two commute with this rounding.
  int exponent = 0;
  if (const double rest = 2 * std::frexp(row.scale, &exponent); rest > 1) {
    for (size_t index = 0; index < encoding.width; index += kLanes) {
      store(row.values + index, mul(loadFloats(row.values + index), splat(static_cast<float>(rest))));
    }
    row.scale /= rest;
  }
  if (encoding.format == ActivationFormat::Mxfp4) {
    return encodeGroups(encoding, row, bytes, terms, [](const float* values, size_t, uint8_t* out) {
      const float largest = std::max(largestMagnitude(values, kMxfp4GroupSize), kNegligible);
      return encodeFp4Group(floorToPowerOfTwo(largest) / 4, values, kMxfp4GroupSize, out);
    });
  }
  // E4M3's range is laid over the token so that its largest value counts as between 1024 and 2048.
  const float least = floorToPowerOfTwo(std::max(largestMagnitude(row.values, encoding.width), kNegligible)) *
                      (kLeastNormalE4m3 / 1024);
  encodeGroups(encoding, row, bytes, terms, [least](const float* values, size_t, uint8_t* out) {
    const float scale = roundLikeE4m3(std::max(largestMagnitude(values, kNvfp4GroupSize) / kLargestE2m1, least));
    return encodeFp4Group(scale, values, kNvfp4GroupSize, out);
  });
}

DQ_KERNEL void encodeToken(const TokenEncoding& encoding, const StaticGrid& grid, ScaledRow row,
                           const TokensView& destination, size_t token, uint8_t* scratch) {
  const TokensView tokens = destination;
  const SpanTerms terms = tokens.termsOf(token);
  const auto setScale = [&](double unit) {
    std::fill_n(terms.scales, tokens.spans, static_cast<float>(unit * row.scale));
  };
  switch (encoding.format) {
    case ActivationFormat::Float:
      setScale(1);
      if (terms.floatSums != nullptr) sumSpans(row.values, encoding.width, encoding.span, terms.floatSums);
#ifdef DQ_BF16_DOTS
      if (tokens.areBf16) {
        for (size_t index = 0; index < encoding.width; index += 2 * kLanes)
          store(scratch + 2 * index,
                narrowToBf16(loadFloats(row.values + index), loadFloats(row.values + index + kLanes)));
        return storeChunks(scratch, encoding.width * sizeof(uint16_t), tokens, token);
      }
#endif
      return storeChunks(row.values, encoding.width * sizeof(float), tokens, token);
    case ActivationFormat::Levels:
      setScale(encodeLevels(encoding, row.values, scratch));
      break;
    case ActivationFormat::IntClipped:
      setScale(encodeClipped(encoding, row.values, scratch));
      break;
    case ActivationFormat::Int:
      encodeInts<ActivationFormat::Int>(encoding, row, scratch, terms);
      break;
    case ActivationFormat::IntZeroPoint:
      if (grid.part == StaticGrid::Part::None) {
        encodeInts<ActivationFormat::IntZeroPoint>(encoding, row, scratch, terms);
      } else {
        encodeOnGrid(encoding, grid, row, scratch, terms);
      }
      break;
    case ActivationFormat::IntUnsigned:
      encodeInts<ActivationFormat::IntUnsigned>(encoding, row, scratch, terms);
      break;
    case ActivationFormat::Nvfp4:
    case ActivationFormat::Mxfp4:
      encodeFp4(encoding, row, scratch, terms);
      break;
  }
  storeCodes(encoding, scratch, tokens, token);
}
