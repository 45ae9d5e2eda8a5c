#include "formats/codebooks.h"

#include "formats/layer_spec.h"

namespace dq {
namespace {

// A piece is a panel.
class RowCodes : public VectorCodes {
 public:
  RowCodes(const WeightSpec& spec, VectorTables& tables)
      : rows_(spec.rows),
        bits_(spec.codebooks.bits),
        indices_(spec.codebooks.indicesFor(spec.width)),
        rowBytes_(spec.rowBytes()) {
    const CodebookSpec& books = spec.codebooks;
    shape.kind = VectorKind::Rows;
    shape.rows = {narrow32(books.length), narrow32(books.count), narrow32(books.size()), slotBytesFor(bits_),
                  narrow32(divideUp(roundUp(spec.width, 64), books.length))};
    pieces = divideUp(rows_, kSlotIndices);
    packedBytes = pieces * shape.rows.panelBytes();
    std::vector<float> floats = floatsOf(books);
    reach = reachOf(summandsOf(books, floats));
    // The CPU reads eight entries at a time.
    constexpr size_t kSpare = 7;
    if (spec.rounded) {
      unit = unitFor(reach, books.count);
      appendRaised(summandsOf(books, floats), unit, tables.raised);
      tables.raised.resize(floats.size() + kSpare);
    } else {
      floats.resize(floats.size() + kSpare);
      tables.floats = std::move(floats);
    }
  }

  void pack(const WeightSpec& spec, size_t panel, uint8_t* packed) const override {
    const uint32_t slotBytes = shape.rows.slotBytes;
    packed += panel * shape.rows.panelBytes();
    std::vector<uint16_t> indices(indices_);
    for (size_t row = panel * kSlotIndices; row < std::min(rows_, (panel + 1) * kSlotIndices); ++row) {
      readIndices(spec.codes.as<uint8_t>() + row * rowBytes_, indices_, bits_, indices.data());
      for (size_t slot = 0; slot < indices.size(); ++slot)
        putInSlot(packed + slot * slotBytes, slotBytes, row % kSlotIndices, indices[slot]);
    }
  }

  void unpack(const uint8_t* packed, size_t panel, uint8_t* stored) const override {
    const uint32_t slotBytes = shape.rows.slotBytes;
    packed += panel * shape.rows.panelBytes();
    std::vector<uint32_t> indices(indices_);
    for (size_t row = panel * kSlotIndices; row < std::min(rows_, (panel + 1) * kSlotIndices); ++row) {
      for (size_t slot = 0; slot < indices.size(); ++slot)
        indices[slot] = indexInSlot(packed + slot * slotBytes, slotBytes, row % kSlotIndices);
      writeIndices(indices.data(), indices_, bits_, stored + row * rowBytes_);
    }
  }

 private:
  size_t rows_;
  int bits_;
  size_t indices_;
  size_t rowBytes_;
};

}  // namespace

std::vector<float> floatsOf(const CodebookSpec& spec) {
  std::vector<float> values(spec.elements());
  for (size_t index = 0; spec.entries && index < values.size(); ++index)
    values[index] = floatAt(spec.entries.dtype, spec.entries.data, index);
  for (size_t index = 0; spec.projection && index < values.size(); ++index) {
    const size_t word = index / spec.length;
    double sum = 0;
    for (size_t bit = 0; bit < 8; ++bit) {
      const double term = floatAt(spec.projection.dtype, spec.projection.data,
                                  (index % spec.length * spec.count + word / 256) * 8 + bit);
      sum += (word >> bit & 1) != 0 ? term : -term;
    }
    values[index] = static_cast<float>(sum);
  }
  return values;
}

Summands summandsOf(const CodebookSpec& spec, const std::vector<float>& floats) {
  const size_t each = spec.size() * spec.length;
  Summands books;
  for (size_t book = 0; book < spec.count; ++book) books.emplace_back(&floats[book * each], each);
  return books;
}

std::unique_ptr<const VectorCodes> layOutCodebooks(const WeightSpec& spec, VectorTables& tables) {
  return std::make_unique<RowCodes>(spec, tables);
}

}  // namespace dq
