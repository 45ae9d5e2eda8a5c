// Turns a transformed row into the bytes and terms that the GEMM reads.
// Nothing here fuses a multiply with an add, so every instruction set picks the same codes.

// Levels are integers, so the boundaries between them are multiples of one half. A value's half-unit cell
// fits a byte, and the search for its level runs on four times as many lanes as it would on floats.
DQ_INLINE void cellsToLevels(const TokenEncoding& encoding, uint8_t* cells, const uint8_t* signs) {
  const Ints levels[] = {loadTable(encoding.positiveLevels.data()), loadTable(encoding.positiveLevels.data() + 16)};
  for (size_t index = 0; index < encoding.width; index += kVectorBytes) {
    const Ints cell = loadInts(cells + index);
    Ints position = splat32(0);
    for (int step = 0; step < encoding.bits - 1; ++step) {
      const Ints thresholds = loadTable(encoding.thresholds[static_cast<size_t>(step)].data());
      position = add8(add8(position, position), isAbove8(cell, lookup<1>(&thresholds, position)));
    }
    const Ints sign = loadInts(signs + index);
    store(cells + index, sub8(bitXor(lookup<2>(levels, position), sign), sign));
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
  const Floats toCells = splat(unit > 0 ? static_cast<float>(2 / unit) : 0);
  uint8_t* signs = bytes + width;
  for (size_t index = 0; index < width; index += kLanes) {
    const Floats value = loadFloats(values + index);
    // Capped as a float, since a small step could take it past the integers.
    storeLow8(bytes + index, truncateToInts(asFloats(min32(magnitudeBits(mul(value, toCells)), asInts(splat(255))))));
    storeLow8(signs + index, signMask(asInts(value)));
  }
  cellsToLevels(encoding, bytes, signs);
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
  for (size_t index = 0; index < encoding.width; index += kLanes) {
    storeLow8(bytes + index, clamp32(roundCapped(mul(loadFloats(values + index), toLevels), 256), -half, half - 1));
  }
  return unit;
}

// A group 2^100 below its token's largest value is zero to float precision, and its inverse could overflow.
inline constexpr float kNegligible = 0x1p-100f;

// The largest of view(value) over a group, or 0. `view` gives a float's bits.
template <class View>
DQ_INLINE float largestOf(const float* values, size_t length, const View& view) {
  Ints largest = splat32(0);
  for (size_t index = 0; index < length; index += kLanes) largest = max32(largest, view(loadFloats(values + index)));
  return std::bit_cast<float>(largestLane(largest));
}

DQ_INLINE float largestMagnitude(const float* values, size_t length) {
  return largestOf(values, length, [&](Floats value) { return magnitudeBits(value); });
}

struct GroupCode {
  float scale;  // in the units of the values
  int32_t zero = 0;
};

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
  const float inverse = range > kNegligible ? static_cast<float>(steps) / range : 0;
  const int32_t zero = Format == ActivationFormat::IntZeroPoint ? static_cast<int32_t>(depth * inverse + 0.5f) : 0;
  const int32_t keptZero = !kSymmetric && bits == 8 ? zero - 128 : 0;
  for (size_t index = 0; index < length; index += kLanes) {
    Ints level = roundToInts(mul(loadFloats(values + index), splat(inverse)));
    if constexpr (!kSymmetric) level = add32(clamp32(level, -zero, steps - zero), splat32(keptZero));
    storeLow8(bytes + index, level);
  }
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
  for (size_t index = 0, width = encoding.width; index < width; index += kLanes) {
    const Ints level = roundCapped(mul(loadFloats(row.values + index), inverse), 2048);
    Ints code = clamp32(add32(level, splat32(grid.zero)), 0, grid.greatest);
    if (grid.shift() != 0) code = shiftRight<2>(code);
    storeLow8(bytes + index, add32(bitAnd(code, splat32(grid.mask())), splat32(-128)));
  }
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

// Adds up each span's part of `values`, of which there are `perSpan` to a span and `count` in all.
template <class Value>
DQ_INLINE void sumSpans(const Value* values, size_t count, size_t perSpan, Value* sums) {
  const auto sumRuns = [&](auto length) {
    size_t start = 0;
    for (; start + length <= count; start += length)
      *sums++ = std::accumulate(values + start, values + start + length, Value{0});
    if (start < count) *sums = std::accumulate(values + start, values + count, Value{0});
  };
  // The usual groups get loops of a known length.
  if (perSpan == 4) return sumRuns(std::integral_constant<size_t, 4>{});
  if (perSpan == 8) return sumRuns(std::integral_constant<size_t, 8>{});
  if (perSpan == 16) return sumRuns(std::integral_constant<size_t, 16>{});
  sumRuns(perSpan);
}

// Sums weightsAt(index) times the token's bytes over each span. `quads` is scratch of width / 4 integers.
template <class WeightsAt>
DQ_INLINE void dotSpans(const TokenEncoding& encoding, const uint8_t* bytes, int32_t* quads, int32_t* sums,
                        const WeightsAt& weightsAt) {
  const size_t width = encoding.width;
  for (size_t index = 0; index < width; index += kVectorBytes) {
    store(quads + index / 4, dot(splat32(0), weightsAt(index), loadInts(bytes + index)));
  }
  sumSpans(quads, width / 4, encoding.span / 4, sums);
}

// The token's own term in PairedDot: (second + 128) * first for a pair of quads, and 128 times an unpaired one.
// Reads four bytes past the end.
DQ_INLINE void sumTokenPairs(const TokenEncoding& encoding, const uint8_t* bytes, int32_t* quads, int32_t* sums) {
  uint32_t isFirst[kLanes];
  uint32_t offsets[kLanes];
  for (int quad = 0; quad < kLanes; ++quad) {
    const bool paired = quad % kBlockQuads < kPairedQuads;
    isFirst[quad] = paired && quad % 2 == 0 ? UINT32_MAX : 0;
    offsets[quad] = paired && quad % 2 == 1 ? 0 : 0x80808080;
  }
  dotSpans(encoding, bytes, quads, sums, [&, keep = loadInts(isFirst), flip = loadInts(offsets)](size_t index) {
    return bitXor(bitAnd(loadInts(bytes + index + 4), keep), flip);
  });
}

DQ_INLINE void storeChunks(const void* from, size_t bytes, const TokensView& tokens, size_t token) {
  for (size_t offset = 0; offset < bytes; offset += kVectorBytes) {
    store(tokens.chunk(offset / kChunkBytes, token) + offset % kChunkBytes,
          loadInts(static_cast<const uint8_t*>(from) + offset));
  }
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
  auto* quads = reinterpret_cast<int32_t*>(scratch + 2 * encoding.width);
  dotSpans(encoding, scratch, quads, terms.sums, [&](size_t) { return splat8(1); });
  if constexpr (kDotInstruction == DotInstruction::UnsignedBySigned) {
    if (terms.pairSums != nullptr) sumTokenPairs(encoding, scratch, quads, terms.pairSums);
  }
#ifdef DQ_NARROW_SUMS
  for (size_t at = 0; at < encoding.width; at += kChunkBytes)
    tokens.peaks[at / kChunkBytes * tokens.count + token] =
        peakOf(scratch + at, std::min(kChunkBytes, encoding.width - at));
#endif
  storeChunks(scratch, encoding.width, tokens, token);
}
