// AQUATIC-Diff's lookup-table convolution, for any layer with additive codebooks and float tokens. A few tokens meet
// every codeword once. A row then adds whole lines of those products, with no multiply and no gather.

// `Books` is 0 where the count is known only at run time.
template <size_t Books>
DQ_INLINE void addPlanes(const uint8_t* codes, size_t count, const float* planes, float* sums) {
  const size_t books = Books == 0 ? count : Books;
#pragma GCC unroll 8
  for (size_t row = 0; row < kPanelRows; ++row) {
    unroll<kPlaneTokens / kLanes>([&](auto vector) {
      float* at = sums + row * kPlaneTokens + vector * kLanes;
      Floats sum = loadFloats(at);
      for (size_t book = 0; book < books; ++book)
        sum = add(sum, loadFloats(planes + (book * kTableEntries + codes[book * kSlotIndices + row]) * kPlaneTokens +
                                  vector * kLanes));
      store(at, sum);
    });
  }
}

DQ_KERNEL void lookUpPlanes(const Product& product, size_t first, size_t count, float* scratch) {
  constexpr size_t kChunkFloats = kChunkBytes / sizeof(float);
  const VectorsView& books = *product.weights->vectors;
  const RowPlanes shape = books.rows;
  const size_t entries = shape.count * kTableEntries;
  const size_t panels = divideUp(product.epilogue.columns, kPanelRows);
  float* planes = scratch;
  float* values = planes + entries * kPlaneTokens;
  float* sums = values + shape.length * kPlaneTokens;
  std::fill_n(values, (shape.length + panels * kPanelRows) * kPlaneTokens, 0.0f);
  for (size_t vector = 0; vector < shape.vectors; ++vector) {
    for (size_t at = 0, channel = vector * shape.length; at < shape.length; ++at, ++channel) {
      for (size_t token = 0; token < count; ++token) {
        values[at * kPlaneTokens + token] = channel < product.encoding->width
                                                ? reinterpret_cast<const float*>(product.tokens.chunk(
                                                      channel / kChunkFloats, first + token))[channel % kChunkFloats]
                                                : 0;
      }
    }
    // Eight sums at once, which the general tile does not reach with so few columns.
    constexpr int kWords = 8 * kLanes / static_cast<int>(kPlaneTokens);
    for (size_t word = 0; word < entries; word += kWords) {
      multiplyTile<DType::F32, kWords, static_cast<int>(kPlaneTokens) / kLanes>(
          {entries, kPlaneTokens, shape.length, books.transposed, 1, entries, DType::F32, values, kPlaneTokens, planes,
           kPlaneTokens},
          word, 0);
    }
    for (size_t panel = 0; panel < panels; ++panel) {
      const uint8_t* codes = books.codes + panel * shape.panelBytes() + vector * shape.count * kSlotIndices;
      float* own = sums + panel * kPanelRows * kPlaneTokens;
      shape.count == 1   ? addPlanes<1>(codes, 1, planes, own)
      : shape.count == 2 ? addPlanes<2>(codes, 2, planes, own)
                         : addPlanes<0>(codes, shape.count, planes, own);
    }
  }
  for (size_t panel = 0; panel < panels; ++panel) {
    for (size_t token = 0; token < count; ++token) {
      alignas(64) float rows[kPanelRows];
      for (size_t row = 0; row < kPanelRows; ++row) rows[row] = sums[(panel * kPanelRows + row) * kPlaneTokens + token];
      finishToken(product, rows, panel, first + token);
    }
  }
}
