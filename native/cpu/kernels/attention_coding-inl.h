// Takes one head from its source to its codes, and attention's result back.
// Nothing here fuses a multiply with an add, so every instruction set picks the same codes.

// Heads lie far apart, where no hardware prefetcher follows.
inline constexpr size_t kTokensAhead = 12;
// Its inverse, times every key's greatest probability, must not overflow the denominator.
inline constexpr float kLeastValueScale = 0x1p-90f;

DQ_KERNEL float readHead(const HeadSource& source, size_t token, size_t head, float* values) {
  const size_t width = source.width;
  const float* from = source.rows.floats(token) + head * width;
  for (size_t channel = 0; channel < width; channel += kCacheLine / sizeof(float))
    prefetch(from + kTokensAhead * source.rows.stride + channel);
  if (source.norm.empty() && source.rope.pairs == 0)
    return std::bit_cast<float>(convertAndPad(DType::F32, from, width, headFloats(width), values));
  prepareRow(token < source.leadingTokens ? source.leadingNorm : source.norm, {DType::F32, from, 1, width}, 0, values);
  if (source.rope.pairs > 0) source.rope.turnHead(values, narrow32(token));
  return largestMagnitude(values, headFloats(width));
}

template <class Adjust>
DQ_INLINE void adjustHead(float* values, size_t count, const Adjust& adjust) {
  for (size_t index = 0; index < count; index += kLanes)
    store(values + index, adjust(loadFloats(values + index), index));
}

DQ_INLINE void multiplyHead(float* values, size_t count, const float* factors) {
  adjustHead(values, count, [&](Floats value, size_t index) { return mul(value, loadFloats(factors + index)); });
}

DQ_KERNEL void hadamardOfHead(float* values, size_t size) {
  if (size >= kMinBlockSize)
    return hadamardFrom(values, size, size, [&](size_t at) { return loadFloats(values + at); });
  adjustHead(values, size, [&](Floats value, size_t) { return hadamardLanes(value); });
  for (size_t stride = kLanes; stride < size; stride *= 2)
    hadamardPass<2>(values, size, stride, [&](size_t at) { return loadFloats(values + at); });
}

DQ_INLINE void rotateHead(const HeadBasis& basis, HeadBasis::Part factors, float* values) {
  const size_t size = std::bit_floor(basis.padded);
  multiplyHead(values, basis.padded, basis[factors]);
  hadamardOfHead(values, size);
  if (size == basis.padded) return;
  multiplyHead(values + basis.padded - size, size, basis[HeadBasis::kSecondSigns]);
  hadamardOfHead(values + basis.padded - size, size);
}

DQ_INLINE void unrotateOutput(const HeadBasis& basis, float* values) {
  const size_t size = std::bit_floor(basis.padded);
  if (size < basis.padded) {
    hadamardOfHead(values + basis.padded - size, size);
    multiplyHead(values + basis.padded - size, size, basis[HeadBasis::kSecondSigns]);
  }
  hadamardOfHead(values, size);
  multiplyHead(values, basis.padded, basis[HeadBasis::kOutputFactors]);
  adjustHead(values, basis.padded,
             [&](Floats value, size_t at) { return add(value, loadFloats(basis[HeadBasis::kValueCentre] + at)); });
}

DQ_INLINE void centreHead(const HeadBasis& basis, HeadBasis::Part centre, float* values) {
  adjustHead(values, basis.padded, [&](Floats value, size_t at) { return sub(value, loadFloats(basis[centre] + at)); });
}

// Divides the values by their scale, and returns that. If they are not finite, it is NaN and they become zeros.
DQ_INLINE float scaleToCodes(float* values, size_t count, float leastScale) {
  const float largest = largestMagnitude(values, count);
  if (!std::isfinite(largest)) {
    std::fill_n(values, count, 0.0f);
    return std::numeric_limits<float>::quiet_NaN();
  }
  const float scale = std::max(largest / kLargestCode, leastScale);
  adjustHead(values, count, [&, inverse = 1 / scale](Floats value, size_t) { return mul(value, splat(inverse)); });
  return scale;
}

template <class Format>
DQ_KERNEL float codeQuery(const HeadBasis& basis, float* head, uint8_t* codes) {
  float scale = 1;
  if constexpr (kIsInt<Format>) {
    rotateHead(basis, HeadBasis::kQueryFactors, head);
    scale = scaleToCodes(head, basis.padded, kNegligible);
  }
  for (size_t index = 0; index < basis.padded; index += 4 * kLanes) {
    const auto at = [&](size_t vector) { return loadFloats(head + index + vector * kLanes); };
    Format::template storeLeft<0>(codes + index * kLeftBytes<Format>, {at(0), at(1), at(2), at(3)});
  }
  return scale;
}

// Keys are [strip of keys][line of channels][key][depth]. Returns the sum of integer codes.
template <class Format>
DQ_INLINE int32_t placeKey(float* key, size_t padded, uint8_t* keys, size_t slot) {
  constexpr size_t kLane = kLaneBytes<Format>;
  auto* narrow = reinterpret_cast<uint8_t*>(key);
  Ints sum = splat32(0);
  for (size_t index = 0; Format::kRight != DType::F32 && index < padded; index += kLanes) {
    const Floats value = loadFloats(key + index);
    if constexpr (kIsInt<Format>) {
      sum = add32(sum, roundToInts(value));
      storeLow8(narrow + index, roundToInts(value));
    } else {
      storeFromFloats(Format::kRight, narrow, index, value);
    }
  }
  const size_t lines = padded / Format::kDepth;
  uint8_t* column = keys + (slot / kStripColumns * kStripColumns * lines + slot % kStripColumns) * kLane;
  for (size_t line = 0; line < lines; line += 4) {
    unroll<4>([&](auto next) {
      std::memcpy(column + (line + next) * kStripColumns * kLane, narrow + (line + next) * kLane, kLane);
    });
  }
  return kIsInt<Format> ? sumOfLanes(sum) : 0;
}

// Values are [strip of channels][line of keys][channel][depth]. The last strip may be narrower.
template <class Format>
DQ_INLINE void placeValue(const float* value, size_t padded, uint8_t* values, size_t slot) {
  constexpr size_t kLane = kLaneBytes<Format>;
  constexpr size_t kBits = 8 * kRightBytes<Format>;
  for (size_t index = 0; index < padded; index += kLanes) {
    const size_t strip = index / kStripColumns * kStripColumns;
    const size_t columns = std::min(kStripColumns, padded - strip);
    uint8_t* lanes =
        values + (strip * kTileKeys / Format::kDepth + slot / Format::kDepth * columns + index - strip) * kLane;
    const Floats own = loadFloats(value + index);
    if constexpr (Format::kDepth == 1) {
      storeFromFloats(Format::kRight, lanes, 0, own);
    } else {
      const uint32_t unit = uint32_t{1} << slot % Format::kDepth * kBits;
      const Ints field = splat32(static_cast<int32_t>(unit * ((1u << kBits) - 1)));
      const Ints code =
          mul32(kIsInt<Format> ? roundToInts(own) : roundToBf16(own), splat32(static_cast<int32_t>(unit)));
      const Ints before = kLane == 4 ? loadInts(lanes) : loadU16(lanes);
      const Ints after = bitXor(before, bitAnd(bitXor(before, code), field));
      kLane == 4 ? store(lanes, after) : storeU16(lanes, after);
    }
  }
}

// Zero times NaN would reach queries that do not see a token. So a value that is not finite becomes zeros, and its
// key NaN, which reaches only those that do.
template <class Format>
DQ_KERNEL void codeToken(const HeadBasis& basis, float* key, float* value, uint8_t* tile, size_t slot) {
  constexpr float kNan = std::numeric_limits<float>::quiet_NaN();
  const size_t padded = basis.padded;
  if constexpr (kIsInt<Format>) {
    centreHead(basis, HeadBasis::kKeyCentre, key);
    centreHead(basis, HeadBasis::kValueCentre, value);
    rotateHead(basis, HeadBasis::kKeyFactors, key);
    rotateHead(basis, HeadBasis::kValueFactors, value);
    const float keyScale = scaleToCodes(key, padded, kNegligible);
    const float valueScale = scaleToCodes(value, padded, kLeastValueScale);
    const bool isFinite = !std::isnan(valueScale);
    auto& terms = *reinterpret_cast<TileTerms*>(tile + termsAt<Format>(padded));
    terms.keyScales[slot] = isFinite ? keyScale : kNan;
    terms.keyStarts[slot] = -Format::kQueryOffset * placeKey<Format>(key, padded, tile, slot);
    terms.valueLogs[slot] = isFinite ? std::log2(valueScale) : 0;
    terms.valueInverses[slot] = isFinite ? 1 / valueScale : 0;
  } else {
    constexpr float kPastF16 = 65520;
    constexpr float kLimit = Format::kRight == DType::F16 ? kPastF16 : INFINITY;
    if constexpr (Format::kRight == DType::F16) centreHead(basis, HeadBasis::kKeyCentre, key);
    if (!(largestMagnitude(value, padded) < kLimit && largestMagnitude(key, padded) < kLimit)) {
      std::fill_n(value, padded, 0.0f);
      key[0] = kNan;
    }
    placeKey<Format>(key, padded, tile, slot);
  }
  placeValue<Format>(value, padded, tile + valuesAt<Format>(padded), slot);
}

template <class Format>
DQ_KERNEL void finishAttention(const HeadBasis& basis, float* mixed, float* out) {
  const float* lanes = mixed + basis.padded;
  const float sum = orderedSum(kDenominatorLanes, [&](size_t index) { return loadFloats(lanes + index); });
  if (sum == 0) return static_cast<void>(std::fill_n(out, basis.width, 0.0f));
  adjustHead(mixed, basis.padded, [&](Floats value, size_t) { return div(value, splat(sum)); });
  if constexpr (kIsInt<Format>) unrotateOutput(basis, mixed);
  std::memcpy(out, mixed, basis.width * sizeof(float));
}
