// The exponential function, and the part of a softmax that needs it.

// e^-x for x >= 0, to about 1 ulp; 0 from about x = 87.7.
DQ_INLINE Floats expOfNegative(Floats size) {
  const Floats x = asFloats(bitOr(min32(magnitudeBits(size), asInts(splat(88.0f))), splat32(INT32_MIN)));
  const Ints power = roundToInts(mul(x, splat(1.44269504f)));
  // ln 2 in two parts, the first so short that its product with the power is exact.
  const Floats rest =
      mulAdd(toFloats(power), splat(2.12194440e-4f), add(mul(toFloats(power), splat(-0.693359375f)), x));
  Floats series = splat(1.0f / 5040);
  for (const float coefficient : {1.0f / 720, 1.0f / 120, 1.0f / 24, 1.0f / 6, 0.5f, 1.0f, 1.0f})
    series = mulAdd(series, rest, splat(coefficient));
  return mul(series, asFloats(shiftLeft<23>(add32(power, splat32(127)))));
}

// Top * 2^x for x <= 0, within 0.0001 of it, and never above Top. It is 0 below x = -126, and NaN for NaN.
template <int Top>
DQ_INLINE Floats roughPowerOfTwo(Floats x) {
  const auto ofFraction = [&](Floats fraction) {
    Floats series = splat(Top * 0.0780245f);
    for (const float coefficient : {0.2260672f, 0.6958335f, 0.9999252f})
      series = mulAdd(series, fraction, splat(Top * coefficient));
    return series;
  };
#ifdef DQ_SCALING
  return scaleByPower(ofFraction(fractionOf(x)), x);
#else
  // Adding this rounds to a whole number, and leaves the exponent of its power in the lowest bits.
  const Floats rounder = splat(0x1.8p23f + 127);
  const Floats bounded = larger(splat(-126.75f), x);
  const Floats whole = add(sub(bounded, splat(0.5f)), rounder);
  return mul(ofFraction(sub(bounded, sub(whole, rounder))), asFloats(shiftLeft<23>(asInts(whole))));
#endif
}

// Flips the magnitude of negative floats, so that all floats order like signed integers. It is its own inverse.
DQ_INLINE Ints orderedBits(Ints bits) { return bitXor(bits, shiftRight<1>(signMask(bits))); }

// `padded` is a multiple of kWidthMultiple. A NaN among the values makes the sum NaN.
DQ_KERNEL Exponentials exponentiate(float* values, size_t count, size_t padded, float factor) {
  std::fill(values + count, values + padded, values[0]);
  Ints top = splat32(INT32_MIN);
  Ints size = splat32(0);
  for (size_t index = 0; index < padded; index += kLanes) {
    top = max32(top, orderedBits(loadInts(values + index)));
    size = max32(size, magnitudeBits(loadFloats(values + index)));
  }
  float largest[kLanes];
  store(largest, orderedBits(splat32(largestLane(top))));
  for (size_t index = 0; index < count; index += kLanes) {
    store(values + index, expOfNegative(mul(sub(splat(largest[0]), loadFloats(values + index)), splat(factor))));
  }
  std::fill(values + count, values + padded, 0.0f);
  const float sum = orderedSum(padded, [&](size_t index) { return loadFloats(values + index); });
  const bool finite = static_cast<uint32_t>(largestLane(size)) < kInfinityBits;
  return {largest[0], finite ? sum : std::numeric_limits<float>::quiet_NaN()};
}
