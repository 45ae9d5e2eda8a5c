// Tables of 256 entries, for an instruction set that cannot keep one in its registers.

inline constexpr bool kTablesInRegisters = false;

template <class Entry>
class Table {
 public:
  // An int16 table is read two bytes past its end.
  DQ_INLINE explicit Table(const Entry* entries) : entries_(entries) {}

  DQ_INLINE auto at(Ints indices) const {
    const Ints found = gather<sizeof(Entry)>(entries_, indices);
    if constexpr (std::is_same_v<Entry, float>) {
      return asFloats(found);
    } else {
      return sub32(bitXor(bitAnd(found, splat32(0xffff)), splat32(0x8000)), splat32(0x8000));
    }
  }

  // Adds the entries of a slot's 64 rows. rowOf() says which sum each goes to.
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
  static constexpr size_t rowOf(size_t sum) { return sum; }

 private:
  const Entry* entries_;
};
