// The float product behind the low-rank branch, float layers, attention and the offline linear algebra.

template <DType Type, int Rows, int Vectors>
DQ_KERNEL void multiplyTile(const FloatBlock& block, size_t firstRow, size_t firstColumn) {
  const size_t aRowStride = block.aRowStride;
  const size_t aDepthStride = block.aDepthStride;
  const size_t bStride = block.bStride;
  const size_t cStride = block.cStride;
  const float* a = block.a + firstRow * aRowStride;
  const void* b = elementAt(Type, block.b, firstColumn);
  float* c = block.c + firstRow * cStride + firstColumn;

  Floats sums[Rows][Vectors];
  const auto forEachSum = [&](const auto& body) {
    unroll<Rows>([&](auto row) {
      unroll<Vectors>([&](auto vector) { body(sums[row][vector], c + row * cStride + vector * kLanes); });
    });
  };
  if (block.accumulate) {
    forEachSum([&](Floats& sum, const float* at) { sum = loadFloats(at); });
  } else {
    forEachSum([&](Floats& sum, const float*) { sum = splat(0); });
  }
  for (size_t steps = block.depth; steps > 0; --steps, a += aDepthStride, b = elementAt(Type, b, bStride)) {
    Floats columns[Vectors];
    unroll<Vectors>([&](auto vector) { columns[vector] = loadAsFloats(Type, b, vector * kLanes); });
    unroll<Rows>([&](auto row) {
      const Floats factor = splat(a[row * aRowStride]);
      unroll<Vectors>([&](auto vector) { sums[row][vector] = mulAdd(columns[vector], factor, sums[row][vector]); });
    });
  }
  forEachSum([&](const Floats& sum, float* at) { store(at, sum); });
}

// Covers the columns from `column` on with strips of this many vectors, and what is left with narrower ones.
template <DType Type, int Vectors>
inline void multiplyStrips(const FloatBlock& block, size_t column) {
  for (; column + Vectors * kLanes <= block.columns; column += Vectors * kLanes) {
    for (size_t row = 0; row < block.rows; row += kFloatTileTokens) {
      withConstant<1, kFloatTileTokens>(
          static_cast<int>(std::min<size_t>(kFloatTileTokens, block.rows - row)),
          [&](auto rows) { multiplyTile<Type, decltype(rows)::value, Vectors>(block, row, column); });
    }
  }
  if constexpr (Vectors * kLanes > kColumnMultiple) multiplyStrips<Type, Vectors / 2>(block, column);
}

DQ_KERNEL void multiplyBlock(const FloatBlock& block) {
  withConstant<0, static_cast<int>(DType::BF16)>(static_cast<int>(block.bType), [&](auto type) {
    multiplyStrips<static_cast<DType>(decltype(type)::value), kTileVectors>(block, 0);
  });
}
