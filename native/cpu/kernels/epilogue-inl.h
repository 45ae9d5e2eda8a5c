// The low-rank branch, bias, activation function, gate and residual, applied to a panel's sums on their one trip to
// memory.

// P(x), for a distribution function with P(-x) = 1 - P(x), given P(-|x|).
DQ_INLINE Floats distribution(Floats x, Floats lowerTail) {
  const Ints upper = asInts(sub(splat(1), lowerTail));
  return asFloats(bitXor(upper, bitAnd(bitXor(upper, asInts(lowerTail)), signMask(asInts(x)))));
}

DQ_INLINE Floats logisticTail(Floats x) {
  const Floats decay = expOfNegative(x);
  return div(decay, add(splat(1), decay));
}

// Abramowitz and Stegun 7.1.26: erfc to 1.5e-7.
DQ_INLINE Floats normalTail(Floats x) {
  const Floats t = div(splat(1), mulAdd(asFloats(magnitudeBits(x)), splat(0.3275911f * 0.70710678f), splat(1)));
  Floats series = splat(1.061405429f);
  for (const float coefficient : {-1.453152027f, 1.421413741f, -0.284496736f, 0.254829592f}) {
    series = mulAdd(series, t, splat(coefficient));
  }
  return mul(mul(series, mul(t, splat(0.5f))), expOfNegative(mul(mul(x, x), splat(0.5f))));
}

// (1 + tanh u) / 2 is the logistic function of 2u, with u = sqrt(2 / pi) (x + 0.044715 x^3).
inline constexpr float kGeluLinear = 1.5957691216f;
inline constexpr float kGeluCubic = 0.0713548163f;

DQ_INLINE Floats logisticArgument(Activation activation, Floats x) {
  return activation == Activation::Silu ? x : mul(x, mulAdd(mul(x, x), splat(kGeluCubic), splat(kGeluLinear)));
}

DQ_INLINE Floats activate(Activation activation, Floats x) {
  if (activation == Activation::Gelu) return mul(x, distribution(x, normalTail(x)));
  return mul(x, distribution(x, logisticTail(logisticArgument(activation, x))));
}

DQ_INLINE Floats logistic(Floats x) { return distribution(x, logisticTail(x)); }

DQ_INLINE Floats stepAt(Floats x) { return distribution(x, splat(0)); }

DQ_INLINE Floats hyperbolicTangent(Floats x) { return mulAdd(logistic(add(x, x)), splat(2), splat(-1)); }

// With the functions that no epilogue has.
DQ_INLINE Floats activateAny(Activation activation, Floats x) {
  if (activation <= Activation::Silu) return activate(activation, x);
  if (activation == Activation::Tanh) return hyperbolicTangent(x);
  return mul(x, activation == Activation::Relu ? stepAt(x) : logistic(mul(x, splat(kQuickGeluSlope))));
}

DQ_KERNEL void activateAll(Activation activation, float* values, size_t count) {
  for (; count >= kLanes; count -= kLanes, values += kLanes) store(values, activateAny(activation, loadFloats(values)));
  float rest[kLanes] = {};
  std::copy_n(values, count, rest);
  store(rest, activateAny(activation, loadFloats(rest)));
  std::copy_n(rest, count, values);
}

// One token's 64 outputs. Each pointer is at the panel's first column.
DQ_INLINE void finishRow(const Epilogue& epilogue, const float* sums, const float* bias, const void* gate,
                         const void* residual, void* out) {
  // Four vectors at a time, to take each branch once for all.
  for (size_t first = 0; first < kPanelRows; first += 4 * kLanes) {
    Floats values[4];
    const auto forEach = [&](const auto& body) {
      unroll<4>([&](auto vector) { body(values[vector], first + vector * kLanes); });
    };
    forEach([&](Floats& value, size_t column) { value = loadFloats(sums + column); });
    if (bias != nullptr) forEach([&](Floats& value, size_t column) { value = add(value, loadFloats(bias + column)); });
    if (epilogue.activation != Activation::None)
      forEach([&](Floats& value, size_t) { value = activate(epilogue.activation, value); });
    if (gate != nullptr)
      forEach(
          [&](Floats& value, size_t column) { value = mul(value, loadAsFloats(epilogue.gate.dtype, gate, column)); });
    if (residual != nullptr)
      forEach([&](Floats& value, size_t column) {
        value = add(value, loadAsFloats(epilogue.residual.dtype, residual, column));
      });
    forEach([&](Floats& value, size_t column) { storeFromFloats(epilogue.outType, out, column, value); });
  }
}

// `sums` is [count][64].
DQ_KERNEL void writePanel(const Epilogue& settings, const float* sums, size_t panel, size_t first, size_t count) {
  const Epilogue epilogue = settings;
  const size_t column = panel * kPanelRows;
  const size_t columns = std::min(kPanelRows, epilogue.columns - column);
  const float* bias = epilogue.bias == nullptr ? nullptr : epilogue.bias + column;
  // A ragged last panel goes through copies, so that nothing is read or written past a row.
  const bool ragged = columns < kPanelRows;
  float copies[3][kPanelRows];
  if (ragged) std::memset(copies, 0, sizeof copies);
  const auto operand = [&](const Matrix& matrix, size_t row, float* copy) -> const void* {
    const void* start = elementAt(matrix.dtype, matrix.row(row), column);
    return ragged ? std::memcpy(copy, start, columns * sizeOf(matrix.dtype)) : start;
  };
  for (size_t token = first; token < first + count; ++token, sums += kPanelRows) {
    const void* gate =
        epilogue.gate.data ? operand(epilogue.gate, token / epilogue.gate.tokensPerRow, copies[0]) : nullptr;
    const void* residual = epilogue.residual.data ? operand(epilogue.residual, token, copies[1]) : nullptr;
    void* out = elementAt(epilogue.outType, epilogue.out, token * epilogue.columns + column);
    finishRow(epilogue, sums, bias, gate, residual, ragged ? copies[2] : out);
    if (ragged) std::memcpy(out, copies[2], columns * sizeOf(epilogue.outType));
  }
}

// A panel's outputs are short pieces of many rows, which no hardware prefetcher foresees.
DQ_KERNEL void prefetchOutputs(const Epilogue& epilogue, size_t panel, size_t first, size_t count) {
  const auto fetch = [&](DType dtype, const void* matrix) {
    const size_t size = sizeOf(dtype);
    const uint8_t* row = static_cast<const uint8_t*>(matrix) + (first * epilogue.columns + panel * kPanelRows) * size;
    for (size_t token = 0; token < count; ++token, row += epilogue.columns * size) {
      // An array may start within a cache line, whose first part the panel before this one has fetched.
      for (size_t byte = kCacheLine - 1; byte < kPanelRows * size; byte += kCacheLine) prefetch(row + byte);
    }
  };
  fetch(epilogue.outType, epilogue.out);
  if (epilogue.residual.data != nullptr) fetch(epilogue.residual.dtype, epilogue.residual.data);
}

inline void finishPanel(const Epilogue& epilogue, float* sums, size_t panel, size_t first, size_t count) {
  if (const FloatPanelsView& up = epilogue.up; up.data != nullptr) {
    multiplyBlock({count, up.panelRows, up.depth, epilogue.hidden + first * epilogue.hiddenStride,
                   epilogue.hiddenStride, 1, up.dtype, up.at(panel), up.panelRows, sums, kPanelRows, true});
  }
  writePanel(epilogue, sums, panel, first, count);
}
