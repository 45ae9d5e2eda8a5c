// The integer product behind quantized attention, both of whose operands are new in every call.

template <int Rows>
DQ_INLINE void multiplyByteTile(const ByteBlock block, size_t firstRow, size_t column) {
  Ints sums[Rows];
  unroll<Rows>([&](auto row) { sums[row] = splat32(0); });
  for (size_t at = 0; at < block.depth; at += 4) {
    const Ints columns = loadInts(block.b + at * block.columns + 4 * column);
    unroll<Rows>([&](auto row) {
      int32_t four;
      std::memcpy(&four, block.a + (firstRow + row) * block.depth + at, sizeof four);
      sums[row] = wideDot(sums[row], columns, splat32(four));
    });
  }
  unroll<Rows>([&](auto row) { store(block.c + (firstRow + row) * block.columns + column, sums[row]); });
}

DQ_KERNEL void multiplyBytes(const ByteBlock& block) {
  constexpr int kRows = 8;
  for (size_t column = 0; column < block.columns; column += kLanes) {
    size_t row = 0;
    for (; row + kRows <= block.rows; row += kRows) multiplyByteTile<kRows>(block, row, column);
    for (; row < block.rows; ++row) multiplyByteTile<1>(block, row, column);
  }
}
