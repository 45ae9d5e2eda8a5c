#include "formats/lattices.h"

#include <cmath>

#include "formats/layer_spec.h"
#include "formats/panel_layout.h"

namespace dq {
namespace {

using panel::kBlockChannels;
using panel::kLineBytes;
using panel::kPanelRows;

LatticeGroup prepareGroup(std::span<const float> basis, size_t length, int bits, double storedMu) {
  // So small that the compander is the identity to float precision.
  const double mu = std::max(storedMu, 0x1p-40);
  LatticeGroup group{};
  group.bits = static_cast<uint32_t>(bits);
  group.rate = static_cast<float>(std::log1p(mu));
  group.gain = static_cast<float>(1 / mu);
  for (size_t cell = 0; cell < std::size(group.levels); ++cell) {
    const double weight = std::expm1(std::log1p(mu) * (static_cast<double>(cell) + 0.5) / 64) / mu;
    group.levels[cell] = static_cast<uint8_t>(std::nearbyint(kLargestSummedLevel * weight));
  }
  const double largest = reachOf({basis});
  while (group.shift < 7 && largest * (64 << group.shift) <= INT8_MAX) ++group.shift;
  for (size_t index = 0; index < basis.size(); ++index) {
    group.basis[index] = static_cast<int8_t>(std::nearbyint(double{basis[index]} * (32 << group.shift)));
    group.starts[index / length] -= 2 * ((1 << bits) - 1) * group.basis[index];
  }
  return group;
}

// A piece is a panel.
class LatticeCodes : public VectorCodes {
 public:
  LatticeCodes(const WeightSpec& spec, VectorTables& tables) : rows_(spec.rows), rowBytes_(spec.rowBytes()) {
    const LatticeSpec& lattices = spec.lattices;
    const size_t square = lattices.length * lattices.length;
    for (size_t index = 0; index < lattices.bases.elements(); ++index)
      tables.floats.push_back(floatAt(lattices.bases.dtype, lattices.bases.data, index));
    size_t offset = 0;
    for (size_t index = 0; index < lattices.groups(); ++index) {
      const Run& run = runs_.emplace_back(Run{lattices.bitsOf(index), lattices.codesOf(index, spec.width), offset});
      tables.groups.push_back(prepareGroup({&tables.floats[index * square], square}, lattices.length, run.bits,
                                           floatAt(lattices.mu.dtype, lattices.mu.data, index)));
      tables.groups.back().offset = narrow32(offset);
      offset += roundUp(run.codes, kLatticeGroupMultiple) * static_cast<size_t>(run.bits) * kPanelRows / 8;
    }
    shape.kind = VectorKind::Lattices;
    shape.lattices = {narrow32(lattices.length), narrow32(lattices.groupSize), narrow32(offset)};
    pieces = divideUp(rows_, kPanelRows);
    packedBytes = pieces * offset;
    if (spec.rounded) unit = 1.0f / kLargestSummedLevel;
  }

  void pack(const WeightSpec& spec, size_t panel, uint8_t* packed) const override {
    forEachRun(panel, [&](const Run& run, size_t storedAt, size_t packedAt, uint8_t* codes) {
      readCodes(spec.codes.as<uint8_t>() + storedAt, run.codes, run.bits, codes);
      forEachField(run, [&](size_t channel, size_t place, panel::PlaneField field, uint32_t mask) {
        addBits(packed + packedAt + place, (wordAt(codes + channel) >> field.codeShift & mask) << field.byteShift);
      });
    });
  }

  void unpack(const uint8_t* packed, size_t panel, uint8_t* stored) const override {
    forEachRun(panel, [&](const Run& run, size_t storedAt, size_t packedAt, uint8_t* codes) {
      std::fill_n(codes, run.codes, uint8_t{0});
      forEachField(run, [&](size_t channel, size_t place, panel::PlaneField field, uint32_t mask) {
        addBits(codes + channel, (wordAt(packed + packedAt + place) >> field.byteShift & mask) << field.codeShift);
      });
      writeCodes(codes, run.codes, run.bits, stored + storedAt);
    });
  }

 private:
  // A group's part of a row.
  struct Run {
    int bits;
    size_t codes;
    size_t offset;
  };

  static uint32_t wordAt(const uint8_t* bytes) {
    uint32_t word;
    std::memcpy(&word, bytes, sizeof word);
    return word;
  }
  static void addBits(uint8_t* bytes, uint32_t bits) {
    bits |= wordAt(bytes);
    std::memcpy(bytes, &bits, sizeof bits);
  }

  // Calls body(run, where it is stored, where it is packed, room for its codes).
  template <class Body>
  void forEachRun(size_t panel, const Body& body) const {
    std::vector<uint8_t> codes(runs_.front().codes);
    size_t storedAt = 0;
    for (const Run& run : runs_) {
      for (size_t row = panel * kPanelRows; row < std::min(rows_, (panel + 1) * kPanelRows); ++row)
        body(run, row * rowBytes_ + storedAt, panel * shape.lattices.panelBytes + run.offset + row % kPanelRows * 4,
             codes.data());
      storedAt += run.codes / 8 * static_cast<size_t>(run.bits);
    }
  }

  // Calls body(first channel, offset of the line, field, mask) for each bit plane of each quad.
  template <class Body>
  static void forEachField(const Run& run, const Body& body) {
    for (const int planeWidth : {1, 2, 4}) {
      for (size_t channel = 0; (run.bits & planeWidth) != 0 && channel < run.codes; channel += 4) {
        const panel::PlaneField field = panel::planeField(run.bits, planeWidth, channel % kBlockChannels / 4);
        body(channel,
             (channel / kBlockChannels * static_cast<size_t>(run.bits) + static_cast<size_t>(field.line)) * kLineBytes,
             field, ((1u << planeWidth) - 1) * 0x01010101u);
      }
    }
  }

  size_t rows_;
  size_t rowBytes_;
  std::vector<Run> runs_;
};

}  // namespace

size_t LatticeSpec::rowBytesFor(size_t width) const {
  size_t bytes = 0;
  for (size_t group = 0; group < groups(); ++group)
    bytes += codesOf(group, width) / 8 * static_cast<size_t>(bitsOf(group));
  return bytes;
}

std::unique_ptr<const VectorCodes> layOutLattices(const WeightSpec& spec, VectorTables& tables) {
  return std::make_unique<LatticeCodes>(spec, tables);
}

}  // namespace dq
