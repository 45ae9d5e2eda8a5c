// Decodes codebooks along rows. decode_vectors-inl.h says what a sink is.

// Calls body(place, indices) for each vector of a slot's indices.
template <class Body>
DQ_INLINE void forEachIndexVector(const uint8_t* slot, uint32_t slotBytes, const Body& body) {
  const auto bytesAt = [slot](size_t place) { return bitAnd(loadI8(slot + place), splat32(0xff)); };
  if (slotBytes == slotBytesFor(8)) {
    for (size_t place = 0; place < kSlotIndices; place += kLanes) body(place, bytesAt(place));
  } else if (slotBytes == slotBytesFor(16)) {
    for (size_t place = 0; place < kSlotIndices; place += kLanes)
      body(place, bitOr(bytesAt(place), shiftLeft<8>(bytesAt(kSlotIndices + place))));
  } else {
    for (size_t place = 0; place < 32; place += kLanes) {
      const Ints nibbles = loadI8(slot + kSlotIndices + place);
      body(place, bitOr(bytesAt(place), bitAnd(shiftLeft<8>(nibbles), splat32(0xf00))));
      body(place + 32, bitOr(bytesAt(place + 32), bitAnd(shiftLeft<4>(nibbles), splat32(0xf00))));
    }
  }
}

// Where the codewords of a slot's 64 rows start.
DQ_INLINE void locateCodewords(const RowPlanes& planes, const uint8_t* slots, size_t book, uint32_t* starts) {
  forEachIndexVector(slots + book * planes.slotBytes, planes.slotBytes, [&](size_t row, Ints indices) {
    store(starts + row, mul32(add32(indices, splat32(static_cast<int32_t>(book * planes.size))),
                              splat32(static_cast<int32_t>(planes.length))));
  });
}

// Not through std::conditional_t, since GCC drops the attribute from a template's argument.
template <class Lane, size_t Bytes>
struct WordOf {
#ifdef __GNUC__
  typedef Lane Type __attribute__((vector_size(Bytes)));
  static_assert(sizeof(Type) == Bytes);
#else
  using Type = Lane;
#endif
};

template <>
struct WordOf<uint64_t, sizeof(uint64_t)> {
  using Type = uint64_t;
};

// to = first + second, or `first` alone, over `Bytes` bytes at any address. Raised bytes go as 64-bit words.
template <size_t Bytes, class Element, class... Second>
DQ_INLINE void storeSum(Element* to, const Element* first, const Second*... second) {
  using Lane = std::conditional_t<std::is_same_v<Element, float>, float, uint64_t>;
  using Word = typename WordOf<Lane, std::min(Bytes, kVectorBytes)>::Type;
  for (size_t at = 0; at < Bytes / sizeof(Element); at += sizeof(Word) / sizeof(Element)) {
    const auto read = [at](const Element* from) {
      Word word;
      std::memcpy(&word, from + at, sizeof word);
      return word;
    };
    Word sum = (read(first) + ... + read(second));
    if constexpr (std::is_same_v<Word, uint64_t>) sum = keepScalar(sum);
    std::memcpy(to + at, &sum, sizeof sum);
  }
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
DQ_INLINE void addPiece(const VectorView& view, const uint8_t* slots, size_t offset, size_t taken, size_t place,
                        uint64_t* sums) {
  const uint64_t mask = UINT64_MAX >> (64 - 8 * taken);
  for (size_t book = 0; book < view.rows.count; ++book) {
    const uint8_t* entries = view.raised + offset;
    uint32_t starts[kPanelRows];
    uint64_t words[kPanelRows];
    locateCodewords(view.rows, slots, book, starts);
    for (size_t first = 0; first < kPanelRows; first += 8)
      unroll<8>([&](auto step) { words[first + step] = keepScalar(loadEight(entries + starts[first + step])); });
    for (size_t row = 0; row < kPanelRows; ++row) sums[row] += (words[row] & mask) << 8 * place;
  }
}

template <class Sink>
DQ_INLINE void decodeRowLevels(const VectorView& view, size_t panel, size_t first, size_t channels, Sink& sink) {
  const RowPlanes planes = view.rows;
  const size_t vectorBytes = planes.count * planes.slotBytes;
  const bool usual = planes.length == 8 && planes.size == kTableEntries && planes.count <= 4;
  const uint8_t* slots = view.codes + panel * planes.panelBytes() + first / planes.length * vectorBytes;
  for (size_t channel = 0, within = first % planes.length; channel < channels; channel += 8) {
    for (size_t byte = 0; byte < vectorBytes; byte += kCacheLine) prefetch(slots + kPrefetchDistance + byte);
    alignas(64) uint64_t sums[kPanelRows];
    if (usual) {
      withConstant<1, 4>(static_cast<int>(planes.count),
                         [&](auto count) { sumWholeVectors<decltype(count)::value>(view.raised, slots, sums); });
      slots += vectorBytes;
    } else {
      std::fill_n(sums, kPanelRows, 0);
      for (size_t place = 0, taken = 0; place < 8; place += taken) {
        taken = std::min(8 - place, planes.length - within);
        addPiece(view, slots, within, taken, place, sums);
        within = within + taken == planes.length ? 0 : within + taken;
        if (within == 0) slots += vectorBytes;
      }
    }
    forEachPanelVector([&](size_t vector) {
      const Ints low = loadInts(sums + vector * kLanes);
      const Ints high = loadInts(sums + vector * kLanes + kLanes / 2);
      sink(channel / 4, vector, evenLanes(low, high));
      sink(channel / 4 + 1, vector, oddLanes(low, high));
    });
  }
}

// Writes sums[64][8]: eight channels of a vector, from `offset` on.
DQ_INLINE void sumOctets(const VectorView& view, const uint8_t* slots, size_t offset, float* sums) {
  const float* entries = view.floats + offset;
  const size_t count = view.rows.count;
  uint32_t starts[2][kPanelRows];
  const auto forEachRow = [&](const auto& body) {
    for (size_t first = 0; first < kPanelRows; first += 8)
      unroll<8>([&](auto step) { body(first + step, sums + 8 * (first + step)); });
  };
  locateCodewords(view.rows, slots, 0, starts[0]);
  if (count == 1) return forEachRow([&](size_t row, float* to) { storeSum<32>(to, entries + starts[0][row]); });
  locateCodewords(view.rows, slots, 1, starts[1]);
  forEachRow([&](size_t row, float* to) { storeSum<32>(to, entries + starts[0][row], entries + starts[1][row]); });
  for (size_t book = 2; book < count; ++book) {
    locateCodewords(view.rows, slots, book, starts[0]);
    forEachRow([&](size_t row, float* to) { storeSum<32>(to, to, entries + starts[0][row]); });
  }
}

template <class Sink>
DQ_INLINE void decodeRowFloats(const VectorView& view, size_t panel, size_t first, Sink& sink) {
  const RowPlanes planes = view.rows;
  const size_t vectorBytes = planes.count * planes.slotBytes;
  const uint8_t* slots = view.codes + panel * planes.panelBytes() + first / planes.length * vectorBytes;
  for (size_t channel = 0, within = first % planes.length, taken = 0; channel < kWidthMultiple; channel += taken) {
    for (size_t byte = 0; byte < vectorBytes; byte += kCacheLine) prefetch(slots + kPrefetchDistance + byte);
    taken = std::min({size_t{8}, planes.length - within, kWidthMultiple - channel});
    alignas(64) float sums[kPanelRows * 8];
    sumOctets(view, slots, within, sums);
    forEachPanelVector([&](size_t vector) {
      // Three rounds of parting even and odd lanes transpose eight channels.
      Ints rounds[4][8];
      unroll<8>([&](auto index) { rounds[0][index] = loadInts(sums + (8 * vector + index) * kLanes); });
      unroll<12>([&](auto step) {
        const Ints* pair = rounds[step / 4] + step % 4 * 2;
        rounds[step / 4 + 1][step % 4] = evenLanes(pair[0], pair[1]);
        rounds[step / 4 + 1][step % 4 + 4] = oddLanes(pair[0], pair[1]);
      });
      unroll<8>([&](auto index) {
        if (index < taken) sink(channel + index, vector, asFloats(rounds[3][index]));
      });
    });
    within = within + taken == planes.length ? 0 : within + taken;
    if (within == 0) slots += vectorBytes;
  }
}
