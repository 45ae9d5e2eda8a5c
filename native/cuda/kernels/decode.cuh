// Turns a panel's stored codes and scales into registers. cuda/code_layout.cpp packs them.
#pragma once

#include "cuda/kernels/basics.cuh"

namespace dq::cuda {

// A lane's signed bytes for a block. Word 2 * step + half of a tile is one quad of its upper or lower row.
struct Levels {
  Words<2 * kSteps> tiles[kPanelTiles];
};

// What a lane needs to read one panel's block.
struct Panel {
  const uint8_t* data;
  WeightBlock layout;

  DQ_DEVICE Words<4> line(uint32_t index) const { return load<Words<4>>(data + index * kLineBytes + laneIndex() * 16); }

  // Its eight rows' entries of an array at `offset`.
  template <class Entries>
  DQ_DEVICE Entries rows(uint32_t offset) const {
    return load<Entries>(data + offset + laneIndex() / 4 * sizeof(Entries));
  }
};

// Constant wherever the scheme fixes it, so that offsets become immediates.
template <Scheme S>
DQ_DEVICE WeightBlock weightLayout(const GemmParams& params) {
  WeightBlock layout = largestBlock(S);
  if constexpr (S.codes == Codes::Any || S.codes == Codes::Floats) layout.lines = params.weightBlock.lines;
  if constexpr (S.scales == Scales::Any) {
    layout.scaleBytes = params.weightBlock.scaleBytes;
    layout.hasOffsets = layout.hasOffsets && params.weightBlock.hasOffsets;
    layout.hasZeros = params.weightBlock.hasZeros;
  }
  return layout;
}

// What is the same for every block.
struct Decoding {
  const uint32_t* table;
  Words<4> smallTable;
  DType scaleType;
};

// The shuffle hides that it is a constant, which the compiler would move into a register anew before every use.
DQ_DEVICE uint32_t inRegister(uint32_t constant) { return __shfl_sync(kAllLanes, constant | laneIndex(), 0); }

template <Scheme S>
DQ_DEVICE Decoding decodingOf(const GemmParams& params) {
  Decoding decoding{params.levels, {}, params.scaleType};
  if constexpr (S.codes == Codes::Table4 || S.codes == Codes::Table2) {
    unroll<S.codes == Codes::Table4 ? 4 : 1>(
        [&](uint32_t word) { decoding.smallTable[word] = inRegister(params.levels[word]); });
  }
  return decoding;
}

// A word holds the low three bits of eight codes, one in each nibble, and `high(n)` has their bit 3 + n in bit 2 of
// each nibble. A permute picks among eight bytes, so larger tables take a tree of them.
template <uint32_t Bits, class High>
DQ_DEVICE void lookUp(const uint32_t* table, uint32_t low, const High& high, uint32_t* quads) {
  constexpr uint32_t kTreeBits = Bits > 3 ? Bits - 3 : 0;
  uint32_t choices[kTreeBits + 1];
  if constexpr (kTreeBits > 0) {
    unroll<kTreeBits>([&](uint32_t bit) { choices[bit] = maskAndSet(high(bit), 0x44444444u, 0x32103210u); });
  }
  unroll<2>([&](uint32_t half) {
    uint32_t nodes[1 << kTreeBits];
    unroll<1 << kTreeBits>(
        [&](uint32_t leaf) { nodes[leaf] = permute(table[2 * leaf], table[2 * leaf + 1], low >> 16 * half); });
    if constexpr (kTreeBits > 0) {
      unroll<kTreeBits>([&](uint32_t bit) {
        unroll<(1 << kTreeBits) / 2>([&](uint32_t node) {
          if (node < (1u << kTreeBits) >> (bit + 1))
            nodes[node] = permute(nodes[2 * node], nodes[2 * node + 1], choices[bit] >> 16 * half);
        });
      });
    }
    quads[half] = nodes[0];
  });
}

// Codes are stored as planes of four, two and one bits, lowest first. Eight-bit levels are stored as they are.
template <uint32_t Bits>
DQ_DEVICE void decodePlanes(const Panel& panel, const uint32_t* table, Levels& levels) {
  Words<4> ones{};
  if constexpr (Bits % 2 == 1) ones = panel.line(Bits - 1);
  Words<4> twos{};
  unroll<kPanelTiles>([&](uint32_t tile) {
    if constexpr (Bits == 8) {
      unroll<2>([&](uint32_t half) { store(levels.tiles[tile].at + 4 * half, panel.line(2 * tile + half)); });
    } else {
      Words<4> fours{};
      if constexpr (Bits >= 4) fours = panel.line(tile);
      if ((Bits & 2) != 0 && tile % 2 == 0) twos = panel.line((Bits & 4) + tile / 2);
      unroll<kSteps>([&](uint32_t step) {
        // What the narrow planes hold of each code, at the bottom of its nibble.
        uint32_t rest = 0;
        if constexpr ((Bits & 2) != 0) rest = twos[tile % 2 * 2 + step / 2] >> step % 2 * 2 & 0x33333333u;
        if constexpr ((Bits & 1) != 0) rest |= (ones[tile] >> step & 0x11111111u) << (Bits & 2);
        uint32_t* quads = levels.tiles[tile].at + 2 * step;
        const auto high = [&](uint32_t bit) { return bit == 0 ? fours[step] >> 1 : rest << (3 - bit); };
        if constexpr (Bits == 7) {
          // These have no table: a level is its low four bits plus 16 times the rest, less 64.
          constexpr uint32_t kCounting[] = {0x03020100u, 0x07060504u, 0x0b0a0908u, 0x0f0e0d0cu};
          lookUp<4>(kCounting, fours[step] & 0x77777777u, high, quads);
          unroll<2>([&](uint32_t half) { quads[half] |= permute(0xf0e0d0c0u, 0x30201000u, rest >> 16 * half); });
        } else {
          lookUp<Bits>(table, Bits < 4 ? rest : fours[step] & 0x77777777u, high, quads);
        }
      });
    }
  });
}

template <Codes Kind>
DQ_DEVICE Levels decodeLevels(const Panel& panel, const Decoding& decoding) {
  Levels levels;
  if constexpr (Kind == Codes::Direct4) {
    unroll<kPanelTiles>([&](uint32_t tile) { store(levels.tiles[tile].at, panel.line(tile)); });
  } else if constexpr (Kind == Codes::Widened4) {
    // Sixteen times each level, which the row's scale takes back.
    unroll<kPanelTiles>([&](uint32_t tile) {
      const Words<4> words = panel.line(tile);
      unroll<kSteps>([&](uint32_t step) {
        levels.tiles[tile][2 * step] = words[step] << 4 & 0xf0f0f0f0u;
        levels.tiles[tile][2 * step + 1] = words[step] & 0xf0f0f0f0u;
      });
    });
  } else if constexpr (Kind == Codes::Table4) {
    decodePlanes<4>(panel, decoding.smallTable.at, levels);
  } else if constexpr (Kind == Codes::Table2 || Kind == Codes::Bytes) {
    decodePlanes<Kind == Codes::Bytes ? 8 : 2>(panel, decoding.smallTable.at, levels);
  } else {
    const uint32_t* table = decoding.table;
    // One branch for each block keeps seven widths in one kernel.
    switch (panel.layout.lines) {
      case 2:
        decodePlanes<2>(panel, table, levels);
        break;
      case 3:
        decodePlanes<3>(panel, table, levels);
        break;
      case 4:
        decodePlanes<4>(panel, table, levels);
        break;
      case 5:
        decodePlanes<5>(panel, table, levels);
        break;
      case 6:
        decodePlanes<6>(panel, table, levels);
        break;
      case 7:
        decodePlanes<7>(panel, table, levels);
        break;
      default:
        decodePlanes<8>(panel, table, levels);
    }
  }
  return levels;
}

DQ_DEVICE uint32_t byteOf(const Words<2>& bytes, uint32_t index) {
  return permute(bytes[index / 4], 0, 0x4440 + index % 4);
}

DQ_DEVICE int32_t signedByteOf(const Words<2>& bytes, uint32_t index) {
  return static_cast<int32_t>(permute(bytes[index / 4], 0, 0x8880 + 0x1111 * (index % 4)));
}

// The scales or offsets of a lane's eight rows.
template <Scales Kind>
DQ_DEVICE Floats<8> loadScales(const Panel& panel, DType dtype, uint32_t offset) {
  Floats<8> scales{};
  if constexpr (Kind == Scales::Halves) {
    return widen(dtype, panel.rows<Words<4>>(offset));
  } else if constexpr (Kind == Scales::E4m3) {
    // E4M3's bits, moved down by one, are the f16 of 2^-8 times its value. The row's scale makes up for that.
    const auto bytes = panel.rows<Words<2>>(offset);
    Words<4> pairs;
    unroll<4>([&](uint32_t pair) { pairs[pair] = permute(bytes[pair / 2], 0, pair % 2 == 0 ? 0x1404 : 0x3424) >> 1; });
    return widen(DType::F16, pairs);
  } else if constexpr (Kind == Scales::E8m0) {
    const auto bytes = panel.rows<Words<2>>(offset);
    unroll<8>([&](uint32_t row) { scales[row] = fmaxf(__uint_as_float(byteOf(bytes, row) << 23), 0x1p-127f); });
  } else {
    const uint32_t size = Kind == Scales::None ? 0 : panel.layout.scaleBytes;
    if (size == 2) return loadScales<Scales::Halves>(panel, dtype, offset);
    if (size == 4) return panel.rows<Floats<8>>(offset);
    if (size == 1 && dtype == DType::E4M3) return loadScales<Scales::E4m3>(panel, dtype, offset);
    if (size == 1) return loadScales<Scales::E8m0>(panel, dtype, offset);
    unroll<8>([&](uint32_t row) { scales[row] = 1; });
  }
  return scales;
}

// Each as a level, in a signed byte.
DQ_DEVICE Words<2> loadZeros(const Panel& panel, uint32_t span) {
  return panel.layout.hasZeros ? panel.rows<Words<2>>(panel.layout.zerosAt(span)) : Words<2>{};
}

}  // namespace dq::cuda
