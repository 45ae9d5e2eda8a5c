// One token against weights in vectors, which are multiplied as they are decoded.

// Writes a panel's exact sums.
template <class Op>
DQ_KERNEL void decodeAndSumLevels(const Product& product, size_t panel, int32_t* totals) {
  const uint8_t* token = product.tokens.values;
  const Ints offset = splat8(product.weightOffset - kLargestSummedLevel);
  Ints sums[kPanelVectors];
  unroll<kPanelVectors>([&](auto vector) { sums[vector] = mul32(splat32(-product.weightOffset), splat32(*product.tokens.terms.sums)); });
  decodeLevelsTo(*product.weights->vectors, panel, 0, product.weights->width, [&](size_t quad, size_t vector, Ints raised) {
    sums[vector] = Op::apply(sums[vector], {add8(raised, offset)}, {broadcast<int32_t>(token + 4 * quad)});
  });
  unroll<kPanelVectors>([&](auto vector) { store(totals + vector * kLanes, sums[vector]); });
}

DQ_KERNEL void decodeAndSumFloats(const Product& product, size_t panel, float* totals) {
  Floats sums[kPanelVectors];
  unroll<kPanelVectors>([&](auto vector) { sums[vector] = splat(0); });
  for (size_t first = 0; first < product.weights->width; first += kWidthMultiple) {
    const float* token = reinterpret_cast<const float*>(product.tokens.values) + first;
    decodeFloatsTo(*product.weights->vectors, panel, first,
                   [&](size_t channel, size_t vector, Floats values) { sums[vector] = mulAdd(values, splat(token[channel]), sums[vector]); });
  }
  unroll<kPanelVectors>([&](auto vector) { store(totals + vector * kLanes, sums[vector]); });
}

void decodingGemv(const Product& product, size_t panel, size_t, size_t) {
  if (product.encoding->format == ActivationFormat::Float) {
    alignas(64) float sums[kPanelRows];
    decodeAndSumFloats(product, panel, sums);
    return finishToken(product, sums, panel, 0);
  }
  alignas(64) int32_t sums[kPanelRows];
  withIntDot<false>(product.dot, [&]<class Op>(Op) { decodeAndSumLevels<Op>(product, panel, sums); });
  finishToken(product, sums, panel, 0);
}
