// Turns a rotated row into the bytes and terms that the GEMM reads.
// Nothing here fuses a multiply with an add, so every instruction set picks the same codes.

// Sums term(index) over the width, in an order that does not depend on the vector length.
template <class Term>
DQ_INLINE float orderedSum(size_t width, const Term& term) {
  Floats sums[kPanelVectors];
  unroll<kPanelVectors>([&](auto vector) { sums[vector] = splat(0); });
  for (size_t index = 0; index < width; index += kWidthMultiple) {
    unroll<kPanelVectors>([&](auto vector) { sums[vector] = add(sums[vector], term(index + vector * kLanes)); });
  }
  float lanes[kWidthMultiple];
  unroll<kPanelVectors>([&](auto vector) { store(lanes + vector * kLanes, sums[vector]); });
  for (size_t half = kWidthMultiple / 2; half > 0; half /= 2) {
    for (size_t lane = 0; lane < half; ++lane) lanes[lane] += lanes[lane + half];
  }
  return lanes[0];
}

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

DQ_INLINE void encodeLevels(const TokenEncoding& encoding, ScaledRow row, uint8_t* bytes, SpanTerms* terms) {
  const size_t width = encoding.width;
  const double squaredNorm = orderedSum(width, [&](size_t index) {
    const Floats value = loadFloats(row.values + index);
    return mul(value, value);
  });
  double unit = std::sqrt(squaredNorm) * encoding.step;
  const Floats toCells = splat(unit > 0 ? static_cast<float>(2 / unit) : 0);
  uint8_t* signs = bytes + width;
  for (size_t index = 0; index < width; index += kLanes) {
    const Floats value = loadFloats(row.values + index);
    storeLow8(bytes + index, min32(truncateToInts(mul(asFloats(magnitudeBits(value)), toCells)), splat32(255)));
    storeLow8(signs + index, signMask(asInts(value)));
  }
  cellsToLevels(encoding, bytes, signs);
  if (encoding.unbiased && unit > 0) {
    unit = squaredNorm / orderedSum(width, [&](size_t index) {
             return mul(loadFloats(row.values + index), toFloats(loadI8(bytes + index)));
           });
  }
  std::fill_n(terms, encoding.spans(), SpanTerms{static_cast<float>(unit * row.scale), 0, 0, 0, 0});
}

// Round to nearest on a uniform grid over the group's range, which always includes zero.
DQ_INLINE SpanTerms encodeIntGroup(const TokenEncoding& encoding, ScaledRow group, size_t length, uint8_t* bytes) {
  Ints above = splat32(0);
  Ints below = splat32(0);
  for (size_t index = 0; index < length; index += kLanes) {
    const Ints bits = asInts(loadFloats(group.values + index));
    above = max32(above, bits);
    below = max32(below, bitXor(bits, splat32(INT32_MIN)));
  }
  const bool symmetric = encoding.format == ActivationFormat::Int;
  const int32_t steps = (1 << (encoding.bits - (symmetric ? 1 : 0))) - 1;
  const float depth = symmetric ? 0 : std::bit_cast<float>(largestLane(below));
  const float range = depth + std::bit_cast<float>(largestLane(symmetric ? max32(above, below) : above));
  // A group 2^100 below its token's largest value is zero to float precision, and its inverse could overflow.
  const float inverse = range > 0x1p-100f ? static_cast<float>(steps) / range : 0;
  const auto zero = static_cast<int32_t>(depth * inverse + 0.5f);
  const int32_t keptZero = encoding.keepsZeroPoint() ? zero - 128 : 0;
  for (size_t index = 0; index < length; index += kLanes) {
    const Ints level = roundToInts(mul(loadFloats(group.values + index), splat(inverse)));
    storeLow8(bytes + index, add32(min32(max32(level, splat32(symmetric ? -steps : -zero)), splat32(steps - zero)),
                                   splat32(keptZero)));
  }
  return {static_cast<float>(range / static_cast<float>(steps) * group.scale), keptZero, 0, 0, 0};
}

DQ_INLINE void encodeInts(const TokenEncoding& encoding, ScaledRow row, uint8_t* bytes, SpanTerms* terms) {
  for (size_t start = 0; start < encoding.width; start += encoding.groupSize) {
    const size_t length = std::min(encoding.groupSize, encoding.width - start);
    const SpanTerms group = encodeIntGroup(encoding, {row.values + start, row.scale}, length, bytes + start);
    for (size_t covered = 0; covered < length; covered += encoding.span) *terms++ = group;
  }
}

// The token's own term in PairedDot: (second + 128) * first for a pair of quads, and 128 times an unpaired one.
// Reads four bytes past the end.
DQ_INLINE int32_t tokenPairSum(const uint8_t* bytes, size_t width) {
  Ints sums[] = {splat32(0), splat32(0)};
  for (size_t index = 0; index < width; index += kVectorBytes) {
    const Ints quads = loadInts(bytes + index);
    sums[0] = dot(sums[0], bitXor(loadInts(bytes + index + 4), splat8(128)), quads);
    sums[1] = dot(sums[1], splat8(128), quads);
  }
  uint32_t paired[kLanes];
  uint32_t unpaired[kLanes];
  store(paired, sums[0]);
  store(unpaired, sums[1]);
  uint32_t total = 0;
  for (int quad = 0; quad < kLanes; quad += 2) {
    total += quad % kBlockQuads < kPairedQuads ? paired[quad] : unpaired[quad] + unpaired[quad + 1];
  }
  return static_cast<int32_t>(total);
}

template <class Sum, class Value>
DQ_INLINE Sum spanSum(const TokenEncoding& encoding, const Value* values, size_t span) {
  const size_t end = std::min((span + 1) * encoding.span, encoding.width);
  Sum sum = 0;
  for (size_t index = span * encoding.span; index < end; ++index) sum += values[index];
  return sum;
}

DQ_INLINE void storeChunks(const void* from, size_t bytes, const TokensView& tokens, size_t token) {
  for (size_t offset = 0; offset < bytes; offset += kVectorBytes) {
    store(tokens.chunk(offset / kChunkBytes, token) + offset % kChunkBytes,
          loadInts(static_cast<const uint8_t*>(from) + offset));
  }
}

DQ_KERNEL void encodeToken(const TokenEncoding& encoding, ScaledRow row, const TokensView& destination, size_t token,
                           uint8_t* scratch) {
  const TokensView tokens = destination;
  SpanTerms* terms = tokens.termsOf(token);
  if (encoding.format == ActivationFormat::Float) {
    std::fill_n(terms, tokens.spans, SpanTerms{static_cast<float>(row.scale), 0, 0, 0, 0});
    // Only the GEMV reads these; the GEMM subtracts zero points as it expands the weights.
    for (size_t span = 0; span < tokens.spans && tokens.count == 1; ++span) {
      terms[span].floatSum = spanSum<float>(encoding, row.values, span);
    }
    return storeChunks(row.values, encoding.width * sizeof(float), tokens, token);
  }

  if (encoding.format == ActivationFormat::Levels) {
    encodeLevels(encoding, row, scratch, terms);
  } else {
    encodeInts(encoding, row, scratch, terms);
  }
  for (size_t span = 0; span < tokens.spans; ++span) {
    terms[span].sum = spanSum<int32_t>(encoding, reinterpret_cast<const int8_t*>(scratch), span);
  }
  if constexpr (kDotInstruction == DotInstruction::UnsignedBySigned) {
    if (tokens.spans == 1) terms->pairSum = tokenPairSum(scratch, encoding.width);
  }
  storeChunks(scratch, encoding.width, tokens, token);
}
