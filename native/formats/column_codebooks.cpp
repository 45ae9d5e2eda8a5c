#include "formats/column_codebooks.h"

#include "formats/layer_spec.h"

namespace dq {
namespace {

constexpr size_t kPieceStrips = 16;

// Calls body(group, its codebooks).
template <class Body>
void forEachGroup(const ColumnPart& part, const Body& body) {
  for (size_t group = 0; part.end > part.begin && group < part.groups; ++group) {
    std::vector<float> values[2];
    Summands books;
    for (size_t book = 0; book < part.books(); ++book) books.emplace_back(values[book] = floatsOf(part, group, book));
    body(group, books);
  }
}

template <class Element>
void appendPadded(std::span<const Element> entries, const ColumnPlanes& planes, std::vector<Element>& table) {
  for (size_t start = 0; start < entries.size(); start += planes.length) {
    table.insert(table.end(), &entries[start], &entries[start] + planes.length);
    table.resize(table.size() + planes.stride() - planes.length);
  }
}

// A piece is some strips of each part.
class ColumnCodes : public VectorCodes {
 public:
  ColumnCodes(const WeightSpec& spec, VectorTables& tables) : rows_(spec.rows), main_(spec.columns.main) {
    const size_t width = roundUp(spec.width, kSlotIndices);
    const ColumnPart* parts[] = {&spec.columns.outliers, &main_};
    shape.kind = VectorKind::Columns;
    reach = 0;
    for (const ColumnPart* part : parts)
      forEachGroup(*part, [&](size_t, const Summands& books) { reach = std::max(reach, reachOf(books)); });
    if (spec.columns.int4) {
      levelRange = {-8, 7};
    } else if (spec.rounded) {
      unit = unitFor(reach, main_.books());
    }
    tables.firstEntries.resize(width);
    for (size_t index = 0; index < 2; ++index) {
      const ColumnPart& part = *parts[index];
      if (part.end == part.begin) continue;
      ColumnPlanes& planes = shape.columns[index];
      planes = {narrow32(part.begin),
                narrow32(index == 0 ? part.end : width),
                narrow32(part.length),
                {slotBytesFor(part.bits[0]), part.books() == 2 ? slotBytesFor(part.bits[1]) : 0},
                narrow32(part.size(0)),
                packedBytes,
                0};
      planes.stripBytes = planes.slotAt(0, narrow32(divideUp(planes.end, kSlotIndices))) - planes.start;
      packedBytes += part.stripsFor(roundUp(rows_, kSlotIndices)) * planes.stripBytes;
      pieces = std::max(pieces, divideUp(part.stripsFor(rows_), kPieceStrips));
      appendEntries(part, planes, spec.rounded, tables);
    }
  }

  void pack(const WeightSpec& spec, size_t piece, uint8_t* packed) const override {
    const ColumnPart* parts[] = {&spec.columns.outliers, &spec.columns.main};
    for (size_t index = 0; index < 2; ++index) {
      const ColumnPart& part = *parts[index];
      const ColumnPlanes planes = shape.columns[index];
      forEachStrip(part, piece, [&](uint32_t strip, std::vector<uint32_t>& fields) {
        readIndices(part.codes.as<uint8_t>() + strip * part.rowBytes(), fields.size(), part.bits[0] + part.bits[1],
                    fields.data());
        for (uint32_t column = planes.begin; const uint32_t field : fields) {
          uint8_t* slot = packed + planes.slotAt(strip, column / kSlotIndices);
          putInSlot(slot, planes.slotBytes[0], column % kSlotIndices, field & (planes.residualStart - 1));
          if (part.books() == 2)
            putInSlot(slot + planes.slotBytes[0], planes.slotBytes[1], column % kSlotIndices, field >> part.bits[0]);
          ++column;
        }
      });
    }
  }

  void unpack(const uint8_t* packed, size_t piece, uint8_t* stored) const override {
    const ColumnPlanes planes = shape.columns[1];
    forEachStrip(main_, piece, [&](uint32_t strip, std::vector<uint32_t>& fields) {
      for (uint32_t column = planes.begin; uint32_t& field : fields) {
        const uint8_t* slot = packed + planes.slotAt(strip, column / kSlotIndices);
        field = indexInSlot(slot, planes.slotBytes[0], column % kSlotIndices);
        if (main_.books() == 2)
          field |= indexInSlot(slot + planes.slotBytes[0], planes.slotBytes[1], column % kSlotIndices) << main_.bits[0];
        ++column;
      }
      writeIndices(fields.data(), fields.size(), main_.bits[0] + main_.bits[1], stored + strip * main_.rowBytes());
    });
  }

 private:
  // Calls body(strip, room for its stored indices).
  template <class Body>
  void forEachStrip(const ColumnPart& part, size_t piece, const Body& body) const {
    std::vector<uint32_t> fields(part.end - part.begin);
    const size_t end = fields.empty() ? 0 : std::min(part.stripsFor(rows_), (piece + 1) * kPieceStrips);
    for (size_t strip = piece * kPieceStrips; strip < end; ++strip) body(narrow32(strip), fields);
  }

  void appendEntries(const ColumnPart& part, const ColumnPlanes& planes, bool rounded, VectorTables& tables) const {
    forEachGroup(part, [&](size_t group, const Summands& books) {
      // Padding columns go with the last group.
      std::fill(tables.firstEntries.data() + std::min<size_t>(part.begin + group * part.groupSize(), planes.end),
                tables.firstEntries.data() + planes.end, narrow32(tables.raised.size() + tables.floats.size()));
      if (rounded) {
        std::vector<uint8_t> raised;
        appendRaised(books, unit, raised);
        appendPadded<uint8_t>(raised, planes, tables.raised);
      } else {
        for (const auto& book : books) appendPadded(book, planes, tables.floats);
      }
    });
  }

  size_t rows_;
  ColumnPart main_;  // its tensors are not kept alive
};

}  // namespace

std::vector<float> floatsOf(const ColumnPart& part, size_t group, size_t book) {
  const TensorView& entries = part.entries[book];
  std::vector<float> values(part.size(book) * part.length);
  for (size_t index = 0, at = group * values.size(); index < values.size(); ++index, ++at) {
    values[index] = entries.dtype == DType::U8
                        ? static_cast<float>(((entries.as<uint8_t>()[at / 2] >> at % 2 * 4 & 15) ^ 8) - 8)
                        : floatAt(entries.dtype, entries.data, at);
  }
  return values;
}

std::unique_ptr<const VectorCodes> layOutColumns(const WeightSpec& spec, VectorTables& tables) {
  return std::make_unique<ColumnCodes>(spec, tables);
}

}  // namespace dq
