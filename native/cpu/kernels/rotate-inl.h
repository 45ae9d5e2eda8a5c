// Permutation, signs and the fast Walsh-Hadamard transform of one row, all within the first-level cache.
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
DQ_INLINE void gather(const float* from, const uint32_t* permutation, size_t width, float* to, const uint8_t* ahead,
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

// Returns the bits of the largest magnitude.
DQ_INLINE uint32_t convertAndPad(DType dtype, const void* row, size_t length, size_t width, float* values) {
  Ints largest = splat32(0);
  const auto put = [&](size_t index, Floats value) {
    largest = max32(largest, magnitudeBits(value));
    store(values + index, value);
  };
  size_t index = 0;
  for (; index + kLanes <= length; index += kLanes) put(index, loadAsFloats(dtype, row, index));
  if (index < length) {
    float tail[kLanes] = {};
    std::memcpy(tail, elementAt(dtype, row, index), (length - index) * sizeOf(dtype));
    put(index, loadAsFloats(dtype, tail, 0));
    index += kLanes;
  }
  for (; index < width; index += kLanes) store(values + index, splat(0));
  return static_cast<uint32_t>(largestLane(largest));
}

DQ_KERNEL ScaledRow rotateRow(const HadamardView& rotation, DType dtype, const void* row, size_t length,
                              float* scratch) {
  const size_t width = rotation.width;
  float* values = scratch;
  float* spare = scratch + width;
  const uint32_t largest = convertAndPad(dtype, row, length, width, values);
  if (largest >= kInfinityBits) {
    std::fill_n(values, width, 0.0f);
    return {values, std::numeric_limits<double>::quiet_NaN()};
  }

  // An exact power of two brings the largest value near 1, so no later sum or square overflows.
  const uint32_t exponent = std::clamp<uint32_t>(largest >> 23, 1, 253);
  Floats factor = splat(std::bit_cast<float>((254 - exponent) << 23));
  double scale = std::bit_cast<float>(exponent << 23);
  if (rotation.rounds == 0) {
    for (size_t index = 0; index < width; index += kLanes)
      store(values + index, mul(loadFloats(values + index), factor));
  }
  for (size_t round = 0; round < rotation.rounds; ++round) {
    if (rotation.permutation != nullptr) {
      gather(values, rotation.permutation + round * width, width, spare,
             static_cast<const uint8_t*>(elementAt(dtype, row, length)), sizeOf(dtype));
      std::swap(values, spare);
    }
    const int8_t* signs = rotation.signs + round * width;
    hadamardFrom(values, width, rotation.blockSize, [&](size_t index) {
      return flipSigns(mul(loadFloats(values + index), factor), loadI8(signs + index));
    });
    factor = splat(1);
    scale /= std::sqrt(static_cast<double>(rotation.blockSize));
  }
  return {values, scale};
}
