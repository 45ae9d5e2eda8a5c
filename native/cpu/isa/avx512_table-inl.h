// Tables of 256 entries in registers, which two-register permutes read several times faster than a gather would.
// kernels/table-inl.h says what the members mean.

inline constexpr bool kTablesInRegisters = true;

// For tables whose sum b holds the rows 4 * lane + b.
struct RowsByByte {
  template <class Sum, class Lane>
  DQ_INLINE static void drain(const Sum (&sums)[4], size_t, Lane* totals) {
    Lane lanes[4][kLanes];
    for (size_t byte = 0; byte < 4; ++byte) store(lanes[byte], sums[byte]);
    for (size_t lane = 0; lane < kLanes; ++lane) {
      for (size_t byte = 0; byte < 4; ++byte) totals[4 * lane + byte] += lanes[byte][lane];
    }
  }
};

template <>
class Table<float> : public RowsByByte {
 public:
  DQ_INLINE explicit Table(const float* entries) : entries_(entries) {}

  DQ_INLINE Floats at(Ints indices) const { return within<256>(entries_, indices); }

  DQ_INLINE void addTo(Floats (&sums)[4], const uint8_t* slot) const {
    const Ints indices = loadInts(slot);
    sums[0] = add(sums[0], at(indices));
    sums[1] = add(sums[1], at(shiftRight<8>(indices)));
    sums[2] = add(sums[2], at(shiftRight<16>(indices)));
    sums[3] = add(sums[3], at(shiftRight<24>(indices)));
  }

 private:
  template <int Size>
  DQ_INLINE static Floats within(const float* entries, Ints indices) {
    if constexpr (Size == 32) {
      return _mm512_permutex2var_ps(loadFloats(entries), indices, loadFloats(entries + 16));
    } else {
      return _mm512_mask_blend_ps(_mm512_test_epi32_mask(indices, splat32(Size / 2)),
                                  within<Size / 2>(entries, indices), within<Size / 2>(entries + Size / 2, indices));
    }
  }

  const float* entries_;
};

template <>
class Table<int16_t> : public RowsByByte {
 public:
  DQ_INLINE explicit Table(const int16_t* entries) : entries_(entries) {}

  DQ_INLINE void addTo(Ints (&sums)[4], const uint8_t* slot) const {
    const Ints indices = loadInts(slot);
    addPairs(sums[0], sums[2], within<256>(entries_, indices));
    addPairs(sums[1], sums[3], within<256>(entries_, _mm512_srli_epi16(indices, 8)));
  }

 private:
  template <int Size>
  DQ_INLINE static Ints within(const int16_t* entries, Ints indices) {
    if constexpr (Size == 64) {
      return _mm512_permutex2var_epi16(loadInts(entries), indices, loadInts(entries + 32));
    } else {
      return _mm512_mask_blend_epi16(_mm512_test_epi16_mask(indices, _mm512_set1_epi16(Size / 2)),
                                     within<Size / 2>(entries, indices), within<Size / 2>(entries + Size / 2, indices));
    }
  }

  // A dot product with (1, 0) or (0, 1) widens and adds in one instruction.
  DQ_INLINE static void addPairs(Ints& low, Ints& high, Ints pairs) {
#if defined(__GNUC__) && !defined(__clang__)
    asm("vpdpwssd %2, %1, %0" : "+v"(low) : "v"(pairs), "v"(splat32(1)));
    asm("vpdpwssd %2, %1, %0" : "+v"(high) : "v"(pairs), "v"(splat32(1 << 16)));
#else
    low = _mm512_dpwssd_epi32(low, pairs, splat32(1));
    high = _mm512_dpwssd_epi32(high, pairs, splat32(1 << 16));
#endif
  }

  const int16_t* entries_;
};

// Needs VBMI. The top bit of an index is ignored.
#define DQ_BYTE_PERMUTES
DQ_INLINE Ints permuteBytes(Ints low, Ints high, Ints indices) {
#ifdef __GNUC__
  // As assembly, so that the unit's target need not have VBMI.
  asm("vpermi2b %2, %1, %0" : "+v"(indices) : "v"(low), "v"(high));
  return indices;
#else
  return _mm512_permutex2var_epi8(low, indices, high);
#endif
}

// With VBMI.
template <>
class Table<SplitEntry> {
 public:
  DQ_INLINE explicit Table(const SplitEntry* entries) : bytes_(reinterpret_cast<const uint8_t*>(entries)) {}

  DQ_INLINE static void arrange(uint8_t*) {}

  DQ_INLINE void addTo(Ints (&sums)[4], const uint8_t* slot) const {
    const Ints indices = loadInts(slot);
    const __mmask64 upper = _mm512_movepi8_mask(indices);
    for (size_t plane = 0; plane < 2; ++plane) {
      const uint8_t* own = bytes_ + plane * kTableEntries;
      const Ints found = _mm512_mask_blend_epi8(upper, within128(own, indices), within128(own + 128, indices));
      sums[2 * plane] = _mm512_add_epi16(sums[2 * plane], found);
      sums[2 * plane + 1] = _mm512_add_epi16(sums[2 * plane + 1], _mm512_srli_epi16(found, 8));
    }
  }

  DQ_INLINE static void drain(const Ints (&sums)[4], size_t slots, int32_t* totals) {
    drainPlanes(sums, slots, totals);
  }

 private:
  DQ_INLINE static Ints within128(const uint8_t* entries, Ints indices) {
    return permuteBytes(loadInts(entries), loadInts(entries + 64), indices);
  }

  const uint8_t* bytes_;
};
