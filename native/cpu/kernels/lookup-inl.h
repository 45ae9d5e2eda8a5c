// One token against additive codebooks. Each of its runs is multiplied with every codeword once, and a row is then a
// sum of table entries, with nothing decoded. Integer tables give the very sums of the GEMM.

DQ_KERNEL bool buildTables(const VectorsView& books, const int8_t* token, size_t vectors, int16_t* tables) {
  constexpr int kVectors = 4;
  const RowPlanes planes = books.rows;
  const size_t quads = divideUp(planes.length, 4);
  Ints outside = splat32(0);
  for (size_t vector = 0; vector < vectors; ++vector, token += planes.length) {
    uint8_t run[kMaxVectorLength] = {};
    std::memcpy(run, token, planes.length);
    const int32_t excess =
        kDotInstruction == DotInstruction::SignedBySigned ? 0 : 128 * std::accumulate(token, token + planes.length, 0);
    for (size_t first = 0; first < planes.count * kTableEntries; first += kVectors * kLanes) {
      const uint8_t* weights =
          books.quads + 4 * (first / kTableEntries * quads * kTableEntries + first % kTableEntries);
      // Raised by 2^15, an entry that fits has no higher bit.
      Ints sums[kVectors];
      unroll<kVectors>([&](auto index) { sums[index] = splat32(0x8000 - excess); });
      for (size_t quad = 0; quad < quads; ++quad, weights += 4 * kTableEntries) {
        unroll<kVectors>([&](auto index) {
          sums[index] =
              wideDot(sums[index], loadInts(weights + index * kVectorBytes), broadcast<int32_t>(run + 4 * quad));
        });
      }
      unroll<kVectors>([&](auto index) {
        outside = bitOr(outside, sums[index]);
        storeU16(tables + index * kLanes, bitXor(sums[index], splat32(0x8000)));
      });
      tables += kVectors * kLanes;
    }
  }
  return largestLane(shiftRight<16>(outside)) == 0;
}

// Writes sums[kLookupPanels][64]. Past the last of `panels`, it repeats that one.
template <class Entry, class Lane>
DQ_KERNEL void sumEntries(const VectorsView& books, const Entry* tables, size_t panel, size_t panels, Lane* totals) {
  using Sum = decltype(broadcast<Lane>(nullptr));
  const uint8_t* slots[kLookupPanels];
  Sum sums[kLookupPanels][kPanelVectors] = {};
  unroll<kLookupPanels>(
      [&](auto index) { slots[index] = books.slotAt(panel + std::min<size_t>(index, panels - 1), 0); });
  for (size_t offset = 0, end = books.rows.panelBytes(); offset < end;
       offset += kPanelRows, tables += kTableEntries) {
    const Table<Entry> table(tables);
    unroll<kLookupPanels>([&](auto index) {
      prefetch(slots[index] + offset + kPrefetchDistance / 2);
      table.addTo(sums[index], slots[index] + offset);
    });
  }
  Lane unordered[kLookupPanels][kPanelRows];
  unroll<kLookupPanels>([&](auto index) {
    unroll<kPanelVectors>([&](auto vector) { store(unordered[index] + vector * kLanes, sums[index][vector]); });
  });
  for (size_t index = 0; index < kLookupPanels; ++index) {
    for (size_t sum = 0; sum < kPanelRows; ++sum)
      totals[index * kPanelRows + Table<Entry>::rowOf(sum)] = unordered[index][sum];
  }
}

// From one token's sums over a panel, before any scale.
inline void finishToken(const Product& product, float* sums, size_t panel, size_t token) {
  for (size_t row = 0; row < kPanelRows; row += kLanes)
    store(sums + row, mul(loadFloats(sums + row), loadScales(*product.weights, panel, panel * kPanelRows, row)));
  finishFloatSums(product, sums, panel, token, 1);
}

inline void finishToken(const Product& product, const int32_t* sums, size_t panel, size_t token) {
  alignas(64) float values[kPanelRows];
  scaleSums(*product.weights, panel, product.tokens.termsOf(token), 1, sums, values);
  finishPanel(product.epilogue, values, panel, token, 1);
}

void lookUpPanels(const Product& product, const void* tables, size_t token, size_t panel, size_t panels) {
  const auto run = [&]<class Entry, class Lane>(Entry, Lane) {
    alignas(64) Lane sums[kLookupPanels * kPanelRows];
    sumEntries(*product.weights->vectors, static_cast<const Entry*>(tables), panel, panels, sums);
    for (size_t index = 0; index < panels; ++index) finishToken(product, sums + index * kPanelRows, panel + index, token);
  };
  product.encoding->format == ActivationFormat::Float ? run(float{}, float{}) : run(int16_t{}, int32_t{});
}
