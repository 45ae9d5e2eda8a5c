// Tables of 256 entries, for an instruction set that cannot keep one in its registers.

inline constexpr bool kTablesInRegisters = false;

template <class Entry>
class Table {
 public:
  // An int16 table is read two bytes past its end.
  DQ_INLINE explicit Table(const Entry* entries) : entries_(entries) {}

  // Puts a split table's bytes into the form that addTo() reads.
  DQ_INLINE static void arrange(uint8_t*) {}

  DQ_INLINE auto at(Ints indices) const {
    const Ints found = gather<sizeof(Entry)>(entries_, indices);
    if constexpr (std::is_same_v<Entry, float>) {
      return asFloats(found);
    } else {
      return sub32(bitXor(bitAnd(found, splat32(0xffff)), splat32(0x8000)), splat32(0x8000));
    }
  }

  // Adds the entries of a slot's 64 rows.
  template <class Sum>
  DQ_INLINE void addTo(Sum (&sums)[kPanelRows / kLanes], const uint8_t* slot) const {
    for (size_t vector = 0; vector < kPanelRows / kLanes; ++vector) {
      const Sum found = at(bitAnd(loadI8(slot + vector * kLanes), splat32(0xff)));
      if constexpr (std::is_same_v<Entry, float>) {
        sums[vector] = add(sums[vector], found);
      } else {
        sums[vector] = add32(sums[vector], found);
      }
    }
  }
  // Adds the sums of so many slots, at most kTableEntries, to totals[64].
  template <class Sum, class Lane>
  DQ_INLINE static void drain(const Sum (&sums)[kPanelRows / kLanes], size_t, Lane* totals) {
    Lane lanes[kPanelRows];
    std::memcpy(lanes, sums, sizeof lanes);
    for (size_t row = 0; row < kPanelRows; ++row) totals[row] += lanes[row];
  }

 private:
  const Entry* entries_;
};
