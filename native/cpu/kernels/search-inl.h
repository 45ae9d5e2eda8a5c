// The search for the nearest codeword, which the methods that fit codebooks spend their time in.

DQ_KERNEL void searchCodewords(const float* table, size_t size, size_t length, const float* point, int32_t* keys) {
  constexpr int kVectors = kSearchClasses / kLanes;
  constexpr int kRuns = 8 / kVectors;
  float squares = 0;
  for (size_t channel = 0; channel < length; ++channel) squares += point[channel] * point[channel];
  const size_t runFloats = (length + 1) * kSearchClasses;
  const Ints keep = splat32(-static_cast<int32_t>(size / kSearchClasses));
  Ints best[kVectors];
  unroll<kVectors>([&](auto vector) { best[vector] = splat32(INT32_MAX); });
  for (size_t run = 0; run < size / kSearchClasses; run += kRuns, table += kRuns * runFloats) {
    Floats sums[kRuns * kVectors];
    const auto entry = [&](size_t index, size_t channel) {
      return loadFloats(table + index / kVectors * runFloats + channel * kSearchClasses + index % kVectors * kLanes);
    };
    unroll<kRuns * kVectors>([&](auto index) { sums[index] = add(entry(index, length), splat(squares)); });
    for (size_t channel = 0; channel < length; ++channel) {
      unroll<kRuns * kVectors>(
          [&](auto index) { sums[index] = mulAdd(entry(index, channel), splat(point[channel]), sums[index]); });
    }
    unroll<kRuns * kVectors>([&](auto index) {
      const Ints key = bitOr(bitAnd(asInts(sums[index]), keep), splat32(static_cast<int32_t>(run + index / kVectors)));
      best[index % kVectors] = min32(best[index % kVectors], key);
    });
  }
  unroll<kVectors>([&](auto vector) { store(keys + vector * kLanes, best[vector]); });
}
