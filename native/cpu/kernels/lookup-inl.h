// One token against additive codebooks. Each of its runs is multiplied with every codeword once, and a row is then a
// sum of table entries, with nothing decoded. Integer tables give the very sums of the GEMM.

DQ_KERNEL bool buildTables(const VectorsView& books, const int8_t* token, size_t vectors, bool split, int16_t* tables) {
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
        if (!split) return storeU16(tables + index * kLanes, bitXor(sums[index], splat32(0x8000)));
        uint8_t* low = reinterpret_cast<uint8_t*>(tables) - first % kTableEntries + index * kLanes;
        storeLow8(low, sums[index]);
        storeLow8(low + kTableEntries, shiftRight<8>(sums[index]));
      });
      tables += kVectors * kLanes;
      if (split && (first + kVectors * kLanes) % kTableEntries == 0)
        Table<SplitEntry>::arrange(reinterpret_cast<uint8_t*>(tables - kTableEntries));
    }
  }
  return largestLane(shiftRight<16>(outside)) == 0;
}

// Writes sums[kLookupPanels][64]. Past the last of `panels`, it repeats that one.
template <class Entry, class Lane>
DQ_KERNEL void sumEntries(const VectorsView& books, const Entry* tables, size_t panel, size_t panels, Lane* totals) {
  using Sum = decltype(broadcast<Lane>(nullptr));
  const uint8_t* slots[kLookupPanels];
  unroll<kLookupPanels>(
      [&](auto index) { slots[index] = books.slotAt(panel + std::min<size_t>(index, panels - 1), 0); });
  std::fill_n(totals, kLookupPanels * kPanelRows, 0);
  for (size_t offset = 0, left = books.rows.panelBytes() / kPanelRows, run = 0; left > 0; left -= run) {
    // So many bytes add up within 16 bits.
    run = std::min(left, kTableEntries);
    Sum sums[kLookupPanels][kPanelVectors] = {};
    for (const size_t end = offset + run * kPanelRows; offset < end; offset += kPanelRows, tables += kTableEntries) {
      const Table<Entry> table(tables);
      unroll<kLookupPanels>([&](auto index) {
        prefetch(slots[index] + offset + kPrefetchDistance / 2);
        table.addTo(sums[index], slots[index] + offset);
      });
    }
    unroll<kLookupPanels>([&](auto index) { Table<Entry>::drain(sums[index], run, totals + index * kPanelRows); });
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
  for (size_t row = 0; row < kPanelRows; row += kLanes) {
    store(values + row, scaleSum(loadInts(sums + row), loadScales(*product.weights, panel, panel * kPanelRows, row),
                                 *product.tokens.termsOf(token).scales));
  }
  finishPanel(product.epilogue, values, panel, token, 1);
}

void lookUpPanels(const Product& product, const void* tables, bool split, size_t token, size_t panel, size_t panels) {
  const auto run = [&]<class Entry, class Lane>(Entry, Lane) {
    alignas(64) Lane sums[kLookupPanels * kPanelRows];
    sumEntries(*product.weights->vectors, static_cast<const Entry*>(tables), panel, panels, sums);
    for (size_t index = 0; index < panels; ++index)
      finishToken(product, sums + index * kPanelRows, panel + index, token);
  };
  if (product.encoding->format == ActivationFormat::Float) return run(float{}, float{});
  split ? run(SplitEntry{}, int32_t{}) : run(int16_t{}, int32_t{});
}
