// Decodes codebooks along columns. decode_vectors-inl.h says what a sink is.

// Calls body(Constant<log2 of the entries' stride>, Constant<codebooks>).
template <class Body>
DQ_INLINE void withColumnShape(const ColumnPlanes& planes, const Body& body) {
  withConstant<3, 4>(std::countr_zero(planes.stride()), [&](auto strideBits) {
    withConstant<1, 2>(planes.slotBytes[1] > 0 ? 2 : 1, [&](auto books) { body(strideBits, books); });
  });
}

// Where one codebook's codewords start, for 64 columns of a strip.
template <int StrideBits>
DQ_INLINE void locateColumns(const ColumnPlanes& planes, const uint8_t* slots, size_t book,
                             const uint32_t* firstEntries, uint32_t* starts) {
  const uint8_t* slot = slots + book * planes.slotBytes[0];
  unroll<2>([&](auto line) { prefetch(slot + kPrefetchDistance / 4 + line * kCacheLine); });
  forEachIndexVector(slot, planes.slotBytes[book], [&](size_t place, Ints indices) {
    store(starts + place, add32(shiftLeft<StrideBits>(indices), loadInts(firstEntries + place)));
  });
}

// A panel's 64 columns. Codewords are copied whole, with their padding, from the top strip down: each overwrites what
// the one above spilled, and the margins take what sticks out of the panel. So any length is one load and one store.
template <class Element>
class ColumnBlock {
 public:
  DQ_INLINE void fill(const VectorView& view, const Element* entries, size_t panel, size_t first) {
    for (const ColumnPlanes& planes : view.columns) {
      if (planes.end <= first || planes.begin >= first + kSlotIndices) continue;
      withColumnShape(planes, [&](auto strideBits, auto books) {
        fillPart<decltype(strideBits)::value, decltype(books)::value>(view, planes, entries, panel, first);
      });
    }
  }

  DQ_INLINE const Element* column(size_t index) const { return elements_ + kMargin + index * kStride; }

 private:
  static constexpr size_t kMargin = kCacheLine / sizeof(Element);
  static constexpr size_t kStride = sizeof(Element) == 1 ? 128 : 96;

  template <int StrideBits, int Books>
  DQ_KERNEL void fillPart(const VectorView& view, const ColumnPlanes& shared, const Element* entries, size_t panel,
                          size_t first) {
    const ColumnPlanes planes = shared;
    const size_t begin = std::max<size_t>(planes.begin, first) - first;
    const size_t end = std::min<size_t>(planes.end - first, kSlotIndices);
    const size_t top = panel * kPanelRows;
    const uint8_t* slot = view.codes + planes.slotAt(narrow32(top / planes.length), narrow32(first / kSlotIndices));
    const uint32_t* firstEntries = view.firstEntries + first;
    const Element* residuals = entries + (size_t{planes.residualStart} << StrideBits);
    Element* const last = elements_ + kMargin + kPanelRows;
    for (Element* to = elements_ + kMargin - top % planes.length; to < last;
         to += planes.length, slot += planes.stripBytes) {
      alignas(64) uint32_t starts[Books][kSlotIndices];
      unroll<Books>([&](auto book) { locateColumns<StrideBits>(planes, slot, book, firstEntries, starts[book]); });
      const auto copy = [&](size_t index) {
        constexpr size_t kBytes = sizeof(Element) << StrideBits;
        if constexpr (Books == 1) {
          storeSum<kBytes>(to + index * kStride, entries + starts[0][index]);
        } else {
          storeSum<kBytes>(to + index * kStride, entries + starts[0][index], residuals + starts[1][index]);
        }
      };
      size_t index = begin;
      for (; index + 16 <= end; index += 16) unroll<16>([&](auto step) { copy(index + step); });
      for (; index < end; ++index) copy(index);
    }
  }

  alignas(64) Element elements_[kMargin + kSlotIndices * kStride];
};

template <class Sink>
DQ_INLINE void decodeColumnLevels(const VectorView& view, size_t panel, size_t first, size_t channels, Sink& sink) {
  ColumnBlock<uint8_t> block;
  for (size_t channel = 0; channel < channels; channel += 4) {
    const size_t column = channel % kSlotIndices;
    if (column == 0) block.fill(view, view.raised, panel, first + channel);
    unroll<kPanelVectors / 4>([&](auto part) {
      Ints quads[4];
      unroll<4>([&](auto index) { quads[index] = loadInts(block.column(column + index) + part * kVectorBytes); });
      interleaveBytes(quads);
      unroll<4>([&](auto index) { sink(channel / 4, 4 * part + index, quads[index]); });
    });
  }
}

template <class Sink>
DQ_INLINE void decodeColumnFloats(const VectorView& view, size_t panel, size_t first, Sink& sink) {
  ColumnBlock<float> block;
  block.fill(view, view.floats, panel, first);
  for (size_t channel = 0; channel < kSlotIndices; ++channel)
    forEachPanelVector(
        [&](size_t vector) { sink(channel, vector, loadFloats(block.column(channel) + vector * kLanes)); });
}
