// What training needs beyond products: the slopes of the activation functions, and Adam's division.

// For x * P(u(x)), where P(-u) = 1 - P(u): P plus x times its density.
DQ_INLINE Floats slopeAt(Activation activation, Floats x) {
  const bool exact = activation == Activation::Gelu;
  const Floats tail = exact ? normalTail(x) : logisticTail(logisticArgument(activation, x));
  Floats density =
      exact ? mul(expOfNegative(mul(square(x), splat(0.5f))), splat(0.39894228f)) : mul(tail, sub(splat(1), tail));
  if (activation == Activation::GeluTanh)
    density = mul(density, mulAdd(square(x), splat(3 * kGeluCubic), splat(kGeluLinear)));
  return mulAdd(x, density, distribution(x, tail));
}

DQ_INLINE Floats slopeOfAny(Activation activation, Floats x) {
  if (activation <= Activation::Silu) return slopeAt(activation, x);
  if (activation == Activation::QuickGelu) return slopeAt(Activation::Silu, mul(x, splat(kQuickGeluSlope)));
  return activation == Activation::Relu ? stepAt(x) : sub(splat(1), square(hyperbolicTangent(x)));
}

// values[i] = change(values[i], others[i])
template <class Change>
DQ_INLINE void changeAll(float* values, const float* others, size_t count, const Change& change) {
  forEachVector(count, [&](size_t index, const auto& load) {
    const Floats result = change(load(DType::F32, values), load(DType::F32, others));
    if (index + kLanes <= count) return store(values + index, result);
    float rest[kLanes];
    store(rest, result);
    std::copy_n(rest, count - index, values + index);
  });
}

DQ_KERNEL void multiplyBySlopes(Activation activation, const float* inputs, float* values, size_t count) {
  changeAll(values, inputs, count,
            [activation](Floats value, Floats x) { return mul(value, slopeOfAny(activation, x)); });
}

DQ_KERNEL void divideByRoots(float* values, const float* squares, size_t count, float factor, float epsilon) {
  changeAll(values, squares, count, [=](Floats value, Floats squared) {
    return div(value, add(squareRoot(mul(squared, splat(factor))), splat(epsilon)));
  });
}
