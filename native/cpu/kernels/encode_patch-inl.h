// A patch that takes one symmetric scale and no transform is coded from its pixels where they lie. With few filters,
// gathering it first would cost a fifth as much as its products.

DQ_KERNEL void measurePixels(const float* pixels, size_t count, size_t channels, uint32_t* largest) {
  for (size_t pixel = 0; pixel < count; ++pixel)
    largest[pixel] = std::bit_cast<uint32_t>(largestMagnitude(pixels + pixel * channels, channels));
}

DQ_KERNEL void encodePatch(const TokenEncoding& encoding, const MeasuredImages& images, const TokensView& destination,
                           size_t token, const float** pixels) {
  const TokensView tokens = destination;
  const size_t channels = images.patches.channels;
  uint32_t largest = 0;
  images.patches.forEachTap(narrow32(token), [&](size_t tap, size_t pixel) {
    const bool isInside = pixel != Patches::kPadding;
    pixels[tap] = isInside ? images.pixels + pixel * channels : images.zeros;
    if (isInside) largest = std::max(largest, images.largest[pixel]);
  });
  if (largest >= kInfinityBits) {
    tokens.terms.scales[token] = std::numeric_limits<float>::quiet_NaN();
    return storeWholeToken(encoding.width, tokens, token, [&](size_t) { return splat32(0); });
  }

  // The roundings are those of transformRow() and encodeIntGroup().
  const float unit = unitOf(largest);
  const int32_t steps = (1 << (encoding.bits - 1)) - 1;
  const float range = std::bit_cast<float>(largest) * (1 / unit);
  const Floats toUnits = splat(1 / unit);
  const Floats toLevels = splat(stepsPerUnit(steps, range));
  tokens.terms.scales[token] = static_cast<float>(range / static_cast<float>(steps) * double{unit});
  const float* next = nullptr;
  const float* end = nullptr;
  storeWholeToken(encoding.width, tokens, token, [&](size_t) {
    if (next == end) end = (next = *pixels++) + channels;
    const float* values = std::exchange(next, next + kVectorBytes);
    return bytesFrom(
        0, [&](size_t index) { return roundToInts(mul(mul(loadFloats(values + index), toUnits), toLevels)); });
  });
}
