// Lattices. A lane decodes one quad of its eight rows, from all codes of their vectors.
#pragma once

#include "cuda/instances.h"
#include "cuda/kernels/codewords.cuh"
#include "formats/panel_layout.h"

namespace dq::cuda {

// Where a warp's stash has byte `offset` of a line of codes. Odd lines are shuffled, so that two share no bank.
DQ_DEVICE uint8_t* stashedCodes(uint32_t line, uint32_t offset) {
  static_assert(2 * panel::kLineBytes == 16 * kWarp && kMaxLatticeBits <= 2 * kStashBytes / 16);
  return stashOf(warpIndex() * kWarp, line / 2) + line % 2 * panel::kLineBytes + (offset ^ line % 2 * 64);
}

// Every quad of a vector needs all of its codes, so the warp fetches those of half a block once.
DQ_DEVICE void stashLatticeCodes(const LaneQuad& first) {
  const LatticePlanes& planes = first.vectors.lattices;
  const LatticeGroup& group = first.vectors.groups[first.channel / planes.groupSize];
  const uint8_t* lines = first.vectors.codes + uint64_t{first.panel} * planes.panelBytes + group.offset +
                         first.channel % planes.groupSize / panel::kBlockChannels * group.bits * panel::kLineBytes;
  const uint32_t offset = laneIndex() % 16 * 16;
  __syncwarp();
  unroll<(kMaxLatticeBits + 1) / 2>([&](uint32_t pair) {
    const uint32_t line = 2 * pair + laneIndex() / 16;
    if (line < group.bits) store(stashedCodes(line, offset), load<Words<4>>(lines + line * panel::kLineBytes + offset));
  });
  __syncwarp();
}

class LatticeQuad {
 public:
  DQ_DEVICE explicit LatticeQuad(const LaneQuad& quad)
      : length(quad.vectors.lattices.length),
        number(quad.channel / quad.vectors.lattices.groupSize),
        group(quad.vectors.groups[number]),
        output(quad.channel & (length - 1)),
        first_((quad.channel - output) % panel::kBlockChannels) {}

  // Calls body(first input, four codes for each row) over the vector.
  template <class Body>
  DQ_DEVICE void forEachInput(const Body& body) const {
    const auto bits = static_cast<int>(group.bits);
#pragma unroll 1
    for (uint32_t input = 0; input < length; input += 4) {
      Words<8> codes{};
      unroll<3>([&](uint32_t plane) {
        const int width = 1 << plane;
        if ((bits & width) == 0) return;
        const panel::PlaneField field = panel::planeField(bits, width, (first_ + input) / 4);
        const auto line = load<Words<8>>(stashedCodes(field.line, laneIndex() / 4 * 32));
        unroll<8>([&](uint32_t row) {
          codes[row] |= (line[row] >> field.byteShift & ((1u << width) - 1) * 0x01010101u) << field.codeShift;
        });
      });
      body(input, codes);
    }
  }

  const uint32_t length;
  const uint32_t number;
  const LatticeGroup& group;
  const uint32_t output;  // the quad's place in its vector

 private:
  uint32_t first_;  // the vector's place in its half block
};

DQ_DEVICE Words<8> latticeLevels(const LaneQuad& quad) {
  const LatticeQuad lattice(quad);
  const LatticeGroup& group = lattice.group;
  Vector<int32_t, 4> sums[8];
  unroll<8>([&](uint32_t row) { sums[row] = load<Vector<int32_t, 4>>(group.starts + lattice.output); });
  lattice.forEachInput([&](uint32_t input, const Words<8>& codes) {
    unroll<4>([&](uint32_t index) {
      const auto basis = load<int32_t>(group.basis + (lattice.output + index) * lattice.length + input);
      unroll<8>([&](uint32_t row) {
        sums[row][index] = __dp4a(static_cast<int32_t>(4 * codes[row]), basis, sums[row][index]);
      });
    });
  });
  const uint32_t shift = group.shift + 1;
  Words<8> rows{};
  unroll<32>([&](uint32_t at) {
    const int32_t cell = sums[at / 4][at % 4] >> shift;
    const int32_t negative = cell >> 31;
    const int32_t level = (group.levels[min(cell ^ negative, 63)] ^ negative) - negative;
    rows[at / 4] = permute(rows[at / 4], level, 0x3210 + ((4 - at % 4) << at % 4 * 4));
  });
  return rows;
}

DQ_DEVICE void latticeFloats(const LaneQuad& quad, Quad (&rows)[8]) {
  const LatticeQuad lattice(quad);
  const float* bases = quad.vectors.floats + (lattice.number * lattice.length + lattice.output) * lattice.length;
  // A byte in the fraction of 2^22 counts halves, so twice the code goes there.
  const float centre = 0x1p22f + 0.5f * static_cast<float>((1 << lattice.group.bits) - 1);
  lattice.forEachInput([&](uint32_t input, const Words<8>& codes) {
    Quad basis[4];
    unroll<4>([&](uint32_t index) { basis[index] = load<Quad>(bases + index * lattice.length + input); });
    unroll<32>([&](uint32_t at) {
      const float code = __uint_as_float(permute(2 * codes[at / 4], 0x4a800000u, 0x7650 + at % 4)) - centre;
      unroll<4>([&](uint32_t index) { rows[at / 4][index] = fmaf(basis[index][at % 4], code, rows[at / 4][index]); });
    });
  });
  const float rate = lattice.group.rate;
  const float gain = lattice.group.gain;
  unroll<32>([&](uint32_t at) {
    float& value = rows[at / 4][at % 4];
    value = copysignf(expm1f(fminf(fabsf(value), 1) * rate) * gain, value);
  });
}

}  // namespace dq::cuda
