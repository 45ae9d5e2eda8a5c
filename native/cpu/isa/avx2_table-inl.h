// Tables of 256 int16 entries for AVX2: 32 byte shuffles read 32 entries in less than half a gather's time.
// kernels/table-inl.h says what the members mean.

template <>
class Table<SplitEntry> {
 public:
  DQ_INLINE explicit Table(const SplitEntry* entries) : bytes_(reinterpret_cast<const uint8_t*>(entries)) {}

  // A shuffle gives 0 for a negative index. With the index 16 lower for each part, those past its own drop out, so
  // each part of 16 entries holds its exclusive or with the one before.
  DQ_INLINE static void arrange(uint8_t* bytes) {
    for (uint8_t* half = bytes; half < bytes + 2 * kTableEntries; half += kHalf) {
      const Ints first = loadInts(half);
      for (size_t at = kHalf - kVectorBytes; at > 0; at -= kVectorBytes)
        store(half + at, bitXor(loadInts(half + at), loadInts(half + at - 16)));
      store(half, bitXor(first, _mm256_permute2x128_si256(first, first, 0x08)));
    }
  }

  // For each 32 rows and plane, the sums of 16-bit lanes and of their upper bytes.
  DQ_INLINE void addTo(Ints (&sums)[8], const uint8_t* slot) const {
    // Otherwise GCC copies the table to the stack, to share it between panels.
    const uint8_t* bytes = opaque(bytes_);
    Ints indices[2];
    Ints found[2][4];  // [32 rows][plane and half of the table]
    unroll<2>([&](auto rows) { indices[rows] = bitAnd(loadInts(slot + rows * kVectorBytes), splat8(kHalf - 1)); });
    unroll<kHalf / 16>([&](auto part) {
      unroll<4>([&](auto half) {
        const Ints entries = loadTable(bytes + half * kHalf + 16 * part);
        unroll<2>([&](auto rows) {
          const Ints picked = _mm256_shuffle_epi8(entries, indices[rows]);
          found[rows][half] = part == 0 ? picked : inOrder(bitXor(found[rows][half], picked));
        });
      });
      unroll<2>([&](auto rows) { indices[rows] = inOrder(sub8(indices[rows], splat8(16))); });
    });
    unroll<4>([&](auto index) {
      const Ints* halves = found[index / 2] + index % 2 * 2;
      const Ints plane = _mm256_blendv_epi8(halves[0], halves[1], loadInts(slot + index / 2 * kVectorBytes));
      sums[2 * index] = _mm256_add_epi16(sums[2 * index], plane);
      sums[2 * index + 1] = _mm256_add_epi16(sums[2 * index + 1], _mm256_srli_epi16(plane, 8));
    });
  }

  DQ_INLINE static void drain(const Ints (&sums)[8], size_t slots, int32_t* totals) {
    for (size_t rows = 0; rows < 2; ++rows) drainPlanes(sums + 4 * rows, slots, totals + rows * kVectorBytes);
  }

 private:
  static constexpr size_t kHalf = kTableEntries / 2;

  const uint8_t* bytes_;
};
