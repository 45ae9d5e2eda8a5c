// Codebooks along rows or columns. A lane decodes one quad of its eight rows, through the caches.
#pragma once

#include "cuda/kernels/basics.cuh"

namespace dq::cuda {

// Four channels of a lane's eight rows.
struct LaneQuad {
  const VectorParams& vectors;
  uint32_t panel;
  uint32_t channel;
};

// The indices of a slot's places from `place`, a multiple of Count, on. Eight for each lane fill whole sectors.
template <uint32_t Count>
struct Indices {
  using Bytes = Words<Count / 4>;

  DQ_DEVICE Indices(const uint8_t* slot, uint32_t slotBytes, uint32_t place) : low(load<Bytes>(slot + place)) {
    if (slotBytes == slotBytesFor(16)) high = load<Bytes>(slot + kSlotIndices + place);
    if (slotBytes == slotBytesFor(12)) {
      high = load<Bytes>(slot + kSlotIndices + place % 32);
      unroll<Count / 4>([&](uint32_t word) { high[word] = high[word] >> place / 32 * 4 & 0x0f0f0f0fu; });
    }
  }
  DQ_DEVICE uint32_t operator[](uint32_t index) const {
    return permute(low[index / 4], high[index / 4], 0x40 + 0x11 * (index % 4)) & 0xffff;
  }

  Bytes low;
  Bytes high{};
};

// Calls add(row, entry) for each entry that is part of the quad.
template <class Entry, class Add>
DQ_DEVICE void forEachRowEntry(const LaneQuad& quad, const void* table, const Add& add) {
  const VectorParams& books = quad.vectors;
  const RowPlanes& planes = books.rows;
  const uint32_t vector = quad.channel / planes.length;
  const uint32_t offset = quad.channel - vector * planes.length;
  const uint32_t quads = books.quadsPerCodeword();
  const uint8_t* slot =
      books.codes + quad.panel * planes.panelBytes() + uint64_t{vector} * planes.count * planes.slotBytes;
  // A quad that runs past its vector's end goes on in the next, whose slots follow.
  const uint32_t slots = offset + 4 > planes.length ? 2 * planes.count : planes.count;
#pragma unroll 1
  for (uint32_t index = 0; index < slots; ++index, slot += planes.slotBytes) {
    const bool later = index >= planes.count;
    const uint32_t own = books.hasWholeQuads() ? offset / 4 : offset + 3 - (later ? planes.length : 0);
    const Entry* entries =
        static_cast<const Entry*>(table) + (uint64_t{later ? index - planes.count : index} * planes.size * quads + own);
    const Indices<8> indices(slot, planes.slotBytes, laneIndex() / 4 * 8);
    unroll<8>([&](uint32_t row) { add(row, entries[indices[row] * quads]); });
  }
}

// Raised bytes add up to 127 more than their level. One more, with the top bit flipped, is the level.
DQ_DEVICE uint32_t lowered(uint32_t raised) {
  static_assert(kLargestSummedLevel == 127);
  return (raised + 0x01010101u) ^ 0x80808080u;
}

DQ_DEVICE Words<8> sumRowLevels(const LaneQuad& quad) {
  Words<8> rows{};
  forEachRowEntry<uint32_t>(quad, quad.vectors.raised, [&](uint32_t row, uint32_t entry) { rows[row] += entry; });
  unroll<8>([&](uint32_t row) { rows[row] = lowered(rows[row]); });
  return rows;
}

DQ_DEVICE void sumRowFloats(const LaneQuad& quad, Quad (&rows)[8]) {
  forEachRowEntry<Quad>(quad, quad.vectors.floats, [&](uint32_t row, Quad entry) {
    unroll<4>([&](uint32_t index) { rows[row][index] += entry[index]; });
  });
}

// For Count channels from the quad on, calls add(which of them, start of an entry, the entry's row that is the lane's
// first, the entry's length) for each codeword that reaches into the lane's rows.
template <uint32_t Count, class Add>
DQ_DEVICE void forEachColumnEntry(const LaneQuad& quad, const Add& add) {
  const VectorParams& books = quad.vectors;
  const uint32_t top = quad.panel * kPanelRows + laneIndex() / 4 * 8;
  const auto firstEntries = load<Words<Count>>(books.firstEntries + quad.channel);
  const uint32_t lastPart = quad.channel + Count > books.columns[1].begin ? 1 : 0;
#pragma unroll 1
  for (uint32_t part = quad.channel < books.columns[0].end ? 0 : 1; part <= lastPart; ++part) {
    const ColumnPlanes& planes = books.columns[part];
#pragma unroll 1
    for (uint32_t strip = top / planes.length; strip * planes.length < top + 8; ++strip) {
      const uint8_t* slot = books.codes + planes.slotAt(strip, quad.channel / kSlotIndices);
#pragma unroll 1
      for (uint32_t book = 0; book < (planes.slotBytes[1] > 0 ? 2 : 1); slot += planes.slotBytes[0], ++book) {
        const Indices<Count> indices(slot, planes.slotBytes[book], quad.channel % kSlotIndices);
        unroll<Count>([&](uint32_t index) {
          if (quad.channel + index - planes.begin >= planes.end - planes.begin) return;
          add(index, firstEntries[index] + (indices[index] + book * planes.residualStart) * planes.stride(),
              static_cast<int32_t>(top - strip * planes.length), planes.length);
        });
      }
    }
  }
}

// Of this quad and the next.
DQ_DEVICE void sumColumnLevels(const LaneQuad& quad, Words<8> (&quads)[2]) {
  uint64_t columns[8] = {};
  forEachColumnEntry<8>(quad, [&](uint32_t index, uint32_t start, int32_t first, uint32_t length) {
    // An entry's padding is zeros, so its words are just moved into place.
    const auto addWord = [&](int32_t from) {
      const auto word = load<uint64_t>(quad.vectors.raised + start + from);
      columns[index] += first >= from ? word >> 8 * (first - from) : word << 8 * (from - first);
    };
    if (first < 8) addWord(0);
    if (length > 8 && first > 0) addWord(8);
  });
  unroll<8>([&](uint32_t at) {
    const uint32_t which = at / 4;
    const uint32_t pair = at % 4;
    const auto half = [&](uint32_t index) {
      return static_cast<uint32_t>(columns[4 * which + index] >> pair / 2 * 32);
    };
    const uint32_t picks = pair % 2 == 0 ? 0x5140 : 0x7362;
    const Words<2> twos{permute(half(0), half(1), picks), permute(half(2), half(3), picks)};
    unroll<2>([&](uint32_t row) {
      quads[which][2 * pair + row] = lowered(permute(twos[0], twos[1], row == 0 ? 0x5410 : 0x7632));
    });
  });
}

DQ_DEVICE void sumColumnFloats(const LaneQuad& quad, Quad (&rows)[8]) {
  forEachColumnEntry<4>(quad, [&](uint32_t index, uint32_t start, int32_t first, uint32_t length) {
    const float* entry = quad.vectors.floats + start + first;
    unroll<8>([&](uint32_t row) {
      if (first + row < length) rows[row][index] += entry[row];
    });
  });
}

}  // namespace dq::cuda
