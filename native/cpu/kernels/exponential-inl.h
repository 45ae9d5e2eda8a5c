// The exponential function, and the part of a softmax that needs it.

// e^x as 2^power * (1 + rest * series), with |rest| at most half of ln 2.
struct Exponential {
  DQ_INLINE explicit Exponential(Floats x) {
    const Ints power = roundToInts(mul(x, splat(1.44269504f)));
    // ln 2 in two parts, the first so short that its product with the power is exact.
    rest = mulAdd(toFloats(power), splat(2.12194440e-4f), add(mul(toFloats(power), splat(-0.693359375f)), x));
    series = splat(1.0f / 5040);
    for (const float coefficient : {1.0f / 720, 1.0f / 120, 1.0f / 24, 1.0f / 6, 0.5f, 1.0f}) {
      series = mulAdd(series, rest, splat(coefficient));
    }
    scale = asFloats(shiftLeft<23>(add32(power, splat32(127))));
  }

  Floats rest;
  Floats series;
  Floats scale;
};

// e^-x for x >= 0, to about 1 ulp; 0 from about x = 87.7.
DQ_INLINE Floats expOfNegative(Floats x) {
  const Exponential parts(asFloats(bitOr(min32(magnitudeBits(x), asInts(splat(88.0f))), splat32(INT32_MIN))));
  return mul(mulAdd(parts.series, parts.rest, splat(1)), parts.scale);
}

// e^x - 1 for x from 0 to 88, to about 2 ulp.
DQ_INLINE Floats expMinusOne(Floats x) {
  const Exponential parts(x);
  return mulAdd(mul(parts.series, parts.rest), parts.scale, sub(parts.scale, splat(1)));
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
