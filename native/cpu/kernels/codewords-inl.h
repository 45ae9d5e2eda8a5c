// Additive codebooks: from indices to the lines that the GEMMs take, and the search for the nearest codeword.

// The indices of one slot's 64 rows.
DQ_INLINE void widenSlot(const IndexPlanes& planes, const uint8_t* slot, uint32_t* indices) {
  for (size_t row = 0; row < kPanelRows; row += kLanes) store(indices + row, bitAnd(loadI8(slot + row), splat32(0xff)));
  for (size_t row = 0; planes.slotBytes > kPanelRows && row < kPanelRows; ++row)
    indices[row] = planes.indexAt(slot, row);
}

// A row's eight channels are one 64-bit word here. On AMD and on patched Intel CPUs that is faster than gathering.
DQ_INLINE uint64_t loadEight(const uint8_t* from) {
  uint64_t word;
  std::memcpy(&word, from, sizeof word);
  return word;
}

// For codebooks of 256 codewords of 8.
template <int Count>
DQ_INLINE void sumWholeVectors(const uint8_t* entries, const uint8_t* slots, uint64_t* sums) {
  for (size_t first = 0; first < kPanelRows; first += 8) {
    unroll<8>([&](auto step) {
      uint64_t sum = 0;
      unroll<Count>([&](auto book) {
        sum += loadEight(entries + 8 * (book * kTableEntries + slots[book * kPanelRows + first + step]));
      });
      sums[first + step] = keepScalar(sum);
    });
  }
}

// Adds `taken` channels of a vector, from `offset` on, to the words' bytes from `place` on.
DQ_INLINE void addPiece(const CodebookView& books, const uint8_t* slots, size_t offset, size_t taken, size_t place,
                        uint64_t* sums) {
  const IndexPlanes planes = books.planes;
  const uint64_t mask = UINT64_MAX >> (64 - 8 * taken);
  for (size_t book = 0; book < planes.count; ++book) {
    const uint8_t* entries = books.raised + book * planes.size * planes.length + offset;
    uint32_t indices[kPanelRows];
    uint64_t words[kPanelRows];
    widenSlot(planes, slots + book * planes.slotBytes, indices);
    for (size_t first = 0; first < kPanelRows; first += 8) {
      unroll<8>([&](auto step) {
        words[first + step] = keepScalar(loadEight(entries + indices[first + step] * planes.length));
      });
    }
    for (size_t row = 0; row < kPanelRows; ++row) sums[row] += (words[row] & mask) << 8 * place;
  }
}

// As unpackLevels().
DQ_KERNEL void sumCodewords(const CodebookView& books, size_t panel, size_t first, size_t channels, int offset,
                            uint8_t* lines) {
  const IndexPlanes planes = books.planes;
  const size_t vectorBytes = planes.count * planes.slotBytes;
  const bool usual = planes.length == 8 && planes.size == kTableEntries && planes.count <= 4;
  const uint8_t* slots = books.slotAt(panel, first / planes.length);
  for (size_t channel = 0, within = first % planes.length; channel < channels; channel += 8, lines += 2 * kLineBytes) {
    for (size_t byte = 0; byte < vectorBytes; byte += kCacheLine) prefetch(slots + kPrefetchDistance + byte);
    uint64_t sums[kPanelRows];
    if (usual) {
      withConstant<1, 4>(static_cast<int>(planes.count),
                         [&](auto count) { sumWholeVectors<decltype(count)::value>(books.raised, slots, sums); });
      slots += vectorBytes;
    } else {
      std::fill_n(sums, kPanelRows, 0);
      for (size_t place = 0, taken = 0; place < 8; place += taken) {
        taken = std::min(8 - place, planes.length - within);
        addPiece(books, slots, within, taken, place, sums);
        within = within + taken == planes.length ? 0 : within + taken;
        if (within == 0) slots += vectorBytes;
      }
    }
    uint32_t quads[2 * kPanelRows];
    for (size_t row = 0; row < kPanelRows; ++row) {
      quads[row] = static_cast<uint32_t>(sums[row]);
      quads[kPanelRows + row] = static_cast<uint32_t>(sums[row] >> 32);
    }
    for (size_t lane = 0; lane < 2 * kPanelRows; lane += kLanes)
      store(lines + 4 * lane, add8(loadInts(quads + lane), splat8(offset - kLargestSummedLevel)));
  }
}

// Writes `channels` channels of a panel as floats, [channel][64], with the rows' scales.
DQ_KERNEL void expandCodewords(const WeightView& weights, size_t panel, size_t first, size_t channels, float* lines) {
  const CodebookView& books = *weights.codebooks;
  const IndexPlanes& planes = books.planes;
  Floats scales[kPanelVectors];
  unroll<kPanelVectors>(
      [&](auto vector) { scales[vector] = loadScales(weights, panel, panel * kPanelRows, vector * kLanes); });
  uint32_t indices[kMaxCodebooks][kPanelRows];
  for (size_t vector = first / planes.length, start = vector * planes.length; start < first + channels;
       ++vector, start += planes.length) {
    for (size_t book = 0; book < planes.count; ++book)
      widenSlot(planes, books.slotAt(panel, vector) + book * planes.slotBytes, indices[book]);
    for (size_t channel = std::max(start, first); channel < std::min(start + planes.length, first + channels);
         ++channel) {
      Floats sums[kPanelVectors] = {};
      for (size_t book = 0; book < planes.count; ++book) {
        const auto addAll = [&](const auto& entryAt) {
          unroll<kPanelVectors>(
              [&](auto rows) { sums[rows] = add(sums[rows], entryAt(loadInts(indices[book] + rows * kLanes))); });
        };
        if (books.columns != nullptr) {
          const Table<float> column(books.columns + ((channel - start) * planes.count + book) * kTableEntries);
          addAll([&](Ints index) { return column.at(index); });
        } else {
          const float* entries = books.floats + book * planes.size * planes.length + channel - start;
          addAll([&](Ints index) {
            return asFloats(gather<4>(entries, mul32(index, splat32(static_cast<int32_t>(planes.length)))));
          });
        }
      }
      unroll<kPanelVectors>([&](auto rows) {
        store(lines + (channel - first) * kPanelRows + rows * kLanes, mul(sums[rows], scales[rows]));
      });
    }
  }
}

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
