// One token against weights in vectors, which are multiplied as they are decoded.

// Writes a panel's exact sums.
template <class Op>
DQ_KERNEL void decodeAndSumLevels(const Product& product, size_t panel, int32_t* totals) {
  const uint8_t* token = product.tokens.values;
  const Ints offset = splat8(product.weightOffset - kLargestSummedLevel);
  Ints sums[kPanelVectors];
  unroll<kPanelVectors>(
      [&](auto vector) { sums[vector] = mul32(splat32(-product.weightOffset), splat32(*product.tokens.terms.sums)); });
  decodeLevelsTo(
      *product.weights->vectors, panel, 0, product.weights->width, [&](size_t quad, size_t vector, Ints raised) {
        sums[vector] = Op::apply(sums[vector], {add8(raised, offset)}, {broadcast<int32_t>(token + 4 * quad)});
      });
  unroll<kPanelVectors>([&](auto vector) { store(totals + vector * kLanes, sums[vector]); });
}

DQ_KERNEL void decodeAndSumFloats(const Product& product, size_t panel, float* totals) {
  Floats sums[kPanelVectors];
  unroll<kPanelVectors>([&](auto vector) { sums[vector] = splat(0); });
  for (size_t first = 0; first < product.weights->width; first += kWidthMultiple) {
    const float* token = reinterpret_cast<const float*>(product.tokens.values) + first;
    decodeFloatsTo(*product.weights->vectors, panel, first, [&](size_t channel, size_t vector, Floats values) {
      sums[vector] = mulAdd(values, splat(token[channel]), sums[vector]);
    });
  }
  unroll<kPanelVectors>([&](auto vector) { store(totals + vector * kLanes, sums[vector]); });
}

void decodingGemv(const Task& task) {
  const Product& product = task.product;
  const size_t panel = task.panel;
  if (product.encoding->format == ActivationFormat::Float) {
    alignas(64) float sums[kPanelRows];
    decodeAndSumFloats(product, panel, sums);
    return finishToken(product, sums, panel, 0);
  }
  alignas(64) int32_t sums[kPanelRows];
  withIntDot<false>(product.dot, [&]<class Op>(Op) { decodeAndSumLevels<Op>(product, panel, sums); });
  finishToken(product, sums, panel, 0);
}

// Codebooks along columns. Eight rows from each of eight strips stand in for a panel, and no codeword is ever stored.
template <int StrideBits, int Books>
DQ_KERNEL void sumStripsOf(const VectorView& view, const ColumnPlanes& shared, const int8_t* token, size_t strip,
                           size_t strips, int32_t* totals) {
  constexpr int kPieces = 1 << (StrideBits - 3);
  constexpr int kOffset = kDotInstruction == DotInstruction::SignedBySigned ? 0 : kLargestSummedLevel;
  const ColumnPlanes planes = shared;
  const uint8_t* entries[] = {view.raised, view.raised + (Books == 2 ? size_t{planes.residualStart} << StrideBits : 0)};
  Ints sums[kPieces][kPanelVectors] = {};
  int32_t tokenSum = 0;
  for (size_t first = planes.begin / kSlotIndices * kSlotIndices; first < planes.end; first += kSlotIndices) {
    // Another part's columns have index 0, and take this part's first codebook, which is sure to be long enough.
    alignas(64) uint32_t firstEntries[kSlotIndices];
    std::copy_n(view.firstEntries + first, kSlotIndices, firstEntries);
    if (first < planes.begin) std::fill_n(firstEntries, planes.begin - first, view.firstEntries[planes.begin]);
    if (first + kSlotIndices > planes.end)
      std::fill(firstEntries + (planes.end - first), firstEntries + kSlotIndices, 0);
    alignas(64) uint32_t starts[Books][kTaskStrips][kSlotIndices];
    for (size_t index = 0; index < kTaskStrips; ++index) {
      const uint8_t* slots =
          view.codes + planes.slotAt(narrow32(strip + std::min(index, strips - 1)), narrow32(first / kSlotIndices));
      unroll<Books>(
          [&](auto book) { locateColumns<StrideBits>(planes, slots, book, firstEntries, starts[book][index]); });
    }
    for (size_t column = 0; column < kSlotIndices; ++column) tokenSum += token[first + column];
    for (size_t column = 0; column < kSlotIndices; column += 4) {
      const Ints four = broadcast<int32_t>(reinterpret_cast<const uint8_t*>(token) + first + column);
      unroll<kPieces * kPanelVectors / 4>([&](auto step) {
        constexpr int kPiece = decltype(step)::value % kPieces;
        constexpr int kPart = decltype(step)::value / kPieces;
        Ints quads[4];
        unroll<4>([&](auto index) {
          quads[index] = splat8(kOffset - kLargestSummedLevel);
          unroll<Books>([&](auto book) {
            quads[index] = add8(
                quads[index],
                loadWords(entries[book] + 8 * kPiece, &starts[book][kPart * kLanes / 2][column + index], kSlotIndices));
          });
        });
        interleaveBytes(quads);
        unroll<4>([&](auto index) {
          sums[kPiece][4 * kPart + index] = wideDot(sums[kPiece][4 * kPart + index], quads[index], four);
        });
      });
    }
  }
  int32_t lanes[kPieces][kPanelRows];
  unroll<kPieces * kPanelVectors>([&](auto index) {
    store(lanes[index / kPanelVectors] + index % kPanelVectors * kLanes,
          sub32(sums[index / kPanelVectors][index % kPanelVectors], splat32(kOffset * tokenSum)));
  });
  for (size_t index = 0; index < strips; ++index) {
    for (size_t row = 0; row < planes.length; ++row)
      totals[(strip + index) * planes.length + row] += lanes[row / 8][8 * index + row % 8];
  }
}

void sumStrips(const VectorView& view, const ColumnPlanes& planes, const int8_t* token, size_t strip, size_t strips,
               int32_t* sums) {
  withColumnShape(planes, [&](auto strideBits, auto books) {
    sumStripsOf<decltype(strideBits)::value, decltype(books)::value>(view, planes, token, strip, strips, sums);
  });
}

void finishSums(const Product& product, const int32_t* sums, size_t panel) { finishToken(product, sums, panel, 0); }
