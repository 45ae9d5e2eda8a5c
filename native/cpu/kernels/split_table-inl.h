// What the instruction sets share that keep an int16 table as two planes of bytes.

#define DQ_SPLIT_TABLES

template <class Entry>
class Table;

// A table is 256 low bytes and then 256 high ones, of entries that are 2^15 too large.
struct SplitEntry {
  uint8_t bytes[2];
};

// `sums` has, for each plane, the sums of 16-bit lanes and of their upper bytes. The lower bytes' follow from those.
DQ_INLINE void drainPlanes(const Ints* sums, size_t slots, int32_t* totals) {
  uint16_t lanes[2][2][2 * kLanes];
  std::memcpy(lanes, sums, sizeof lanes);
  for (size_t lane = 0; lane < 2 * kLanes; ++lane) {
    const auto lower = [&](size_t plane) {
      return static_cast<uint16_t>(lanes[plane][0][lane] - (lanes[plane][1][lane] << 8));
    };
    totals[2 * lane] += lower(0) + 256 * lower(1) - static_cast<int32_t>(slots << 15);
    totals[2 * lane + 1] += lanes[0][1][lane] + 256 * lanes[1][1][lane] - static_cast<int32_t>(slots << 15);
  }
}
