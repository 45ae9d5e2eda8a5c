// Smoothing, permutations, signs and the fast Walsh-Hadamard transform of one row, all within the first-level cache.
// Stages run narrowest first on every instruction set, so all of them give the same bits.

template <int Radix>
DQ_INLINE void butterflies(Floats (&values)[Radix]) {
  unroll<std::countr_zero(unsigned{Radix})>([&](auto stage) {
    unroll<Radix>([&](auto low) {
      constexpr int kHigh = decltype(low)::value | 1 << decltype(stage)::value;
      if constexpr (kHigh != decltype(low)::value) {
        const Floats sum = add(values[low], values[kHigh]);
        values[kHigh] = sub(values[low], values[kHigh]);
        values[low] = sum;
      }
    });
  });
}

// log2(Radix) stages in one trip through memory. `load` gives the vector at an index.
template <int Radix, class Load>
DQ_INLINE void hadamardPass(float* values, size_t width, size_t stride, const Load& load) {
  for (size_t start = 0; start < width; start += Radix * stride) {
    for (size_t index = start; index < start + stride; index += kLanes) {
      Floats group[Radix];
      unroll<Radix>([&](auto member) { group[member] = load(index + member * stride); });
      butterflies(group);
      unroll<Radix>([&](auto member) { store(values + index + member * stride, group[member]); });
    }
  }
}

template <class Load>
DQ_INLINE void hadamardFrom(float* values, size_t width, size_t blockSize, const Load& load) {
  static_assert(4 * kLanes <= kMinBlockSize);
  hadamardPass<4>(values, width, kLanes, [&](size_t index) { return hadamardLanes(load(index)); });
  const auto reload = [values](size_t index) { return loadFloats(values + index); };
  for (size_t stride = 4 * kLanes; stride < blockSize;) {
    const size_t remaining = blockSize / stride;
    if (remaining >= 8 && remaining != 16) {
      hadamardPass<8>(values, width, stride, reload);
      stride *= 8;
    } else if (remaining >= 4) {
      hadamardPass<4>(values, width, stride, reload);
      stride *= 4;
    } else {
      hadamardPass<2>(values, width, stride, reload);
      stride *= 2;
    }
  }
}

DQ_KERNEL void hadamard(float* values, size_t width, size_t blockSize) {
  hadamardFrom(values, width, blockSize, [values](size_t index) { return loadFloats(values + index); });
}

// Scalar moves, because gather instructions are slower on Zen and on Intel CPUs with the Downfall fix.
DQ_INLINE void permuteRow(const float* from, const uint32_t* permutation, size_t width, float* to, const uint8_t* ahead,
                          size_t elementBytes) {
  for (size_t index = 0; index < width; index += 16) {
    // The next row arrives from memory while this one is moved about in the cache.
    prefetch(ahead + index * elementBytes);
    unroll<8>([&](auto pair) {
      uint64_t sources;
      std::memcpy(&sources, permutation + index + 2 * pair, sizeof sources);
      // memcpy makes them integer moves, which have more ports than float ones.
      std::memcpy(to + index + 2 * pair, from + static_cast<uint32_t>(sources), sizeof(float));
      std::memcpy(to + index + 2 * pair + 1, from + (sources >> 32), sizeof(float));
    });
  }
}

// Writes adjust(index, value) for a row's values, then zeros. Returns the bits of the largest magnitude.
template <class Adjust>
DQ_INLINE uint32_t convertAndPad(DType dtype, const void* row, size_t length, size_t width, float* values,
                                 const Adjust& adjust) {
  Ints largest = splat32(0);
  forEachVector(length, [&](size_t index, const auto& load) {
    const Floats value = adjust(index, load(dtype, row));
    largest = max32(largest, magnitudeBits(value));
    store(values + index, value);
  });
  for (size_t index = roundUp(length, kLanes); index < width; index += kLanes) store(values + index, splat(0));
  return static_cast<uint32_t>(largestLane(largest));
}

DQ_INLINE uint32_t convertAndPad(DType dtype, const void* row, size_t length, size_t width, float* values) {
  return convertAndPad(dtype, row, length, width, values, [&](size_t, Floats value) { return value; });
}

// An exact power of two near a row's largest magnitude. Divided by it, no later sum or square overflows.
DQ_INLINE float unitOf(uint32_t largestBits) {
  return std::bit_cast<float>(std::clamp<uint32_t>(largestBits >> 23, 1, 253) << 23);
}

DQ_KERNEL ScaledRow transformRow(const TransformView& view, DType dtype, const void* row, size_t length,
                                 float* scratch) {
  const TransformView transform = view;
  const size_t width = transform.width;
  float* values = scratch;
  float* spare = scratch + width;
  const auto smooth = [&](size_t index, Floats value) {
    return mul(add(value, splat(transform.shift)), loadFloats(transform.factors + index));
  };
  const uint32_t largest = transform.factors == nullptr ? convertAndPad(dtype, row, length, width, values)
                                                        : convertAndPad(dtype, row, length, width, values, smooth);
  if (largest >= kInfinityBits) {
    std::fill_n(values, width, 0.0f);
    return {values, std::numeric_limits<double>::quiet_NaN()};
  }

  const auto reorder = [&](const uint32_t* sources) {
    permuteRow(values, sources, width, spare, static_cast<const uint8_t*>(elementAt(dtype, row, length)),
               sizeOf(dtype));
    std::swap(values, spare);
  };
  double scale = unitOf(largest);
  Floats factor = splat(1 / unitOf(largest));
  if (transform.rounds == 0) {
    for (size_t index = 0; index < width; index += kLanes)
      store(values + index, mul(loadFloats(values + index), factor));
  }
  for (size_t round = 0; round < transform.rounds; ++round) {
    if (transform.permutation != nullptr) reorder(transform.permutation + round * width);
    const int8_t* signs = transform.signs + round * width;
    hadamardFrom(values, width, transform.blockSize, [&](size_t index) {
      return flipSigns(mul(loadFloats(values + index), factor), loadI8(signs + index));
    });
    factor = splat(1);
    scale /= std::sqrt(static_cast<double>(transform.blockSize));
  }
  if (transform.left != nullptr) {
    const size_t columns = transform.blockSize;
    const size_t rows = width / columns;
    multiplyBlock(
        {rows, columns, columns, values, columns, 1, DType::F32, transform.right, columns, spare, columns, false});
    multiplyBlock({rows, columns, rows, transform.left, rows, 1, DType::F32, spare, columns, values, columns, false});
  }
  if (transform.order != nullptr) reorder(transform.order);
  return {values, scale};
}
