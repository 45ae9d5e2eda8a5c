#include "formats/vector_fields.h"

namespace dq {
namespace {

size_t optionalInteger(Fields& fields, const std::string& name, size_t least, size_t most, size_t usual) {
  return fields.hasAttribute(name) ? fields.integer(name, least, most) : usual;
}

void checkRange(const std::string& name, const TensorView& view, float least, float most) {
  for (size_t index = 0; index < view.elements(); ++index) {
    const float value = view.dtype == DType::U8 ? view.as<uint8_t>()[index] : floatAt(view.dtype, view.data, index);
    if (value < least || value > most) reject("tensor ", name, " is out of range at index ", index);
  }
}

// These three return the bits for each weight.

double readCodebookShape(Fields& fields, WeightSpec& spec) {
  CodebookSpec& books = spec.codebooks;
  books.length = fields.integer("vectorLength", kMinVectorLength, kMaxVectorLength);
  if (spec.format == WeightFormat::Lifted) {
    const size_t signs = fields.integer("signBits", 8, 64);
    if (signs % 8 != 0) reject("attribute signBits must be a multiple of 8");
    books.count = signs / 8;
    books.bits = 8;
    books.projection = fields.tensor("projection", kFloatTypes, {books.length, signs});
  } else {
    books.count = fields.integer("codebooks", 1, kMaxCodebooks);
    books.bits = static_cast<int>(fields.integer("codeBits", kMinCodeBits, kMaxCodeBits));
  }
  return static_cast<double>(books.count) * books.bits / static_cast<double>(books.length);
}

double readColumnShape(Fields& fields, WeightSpec& spec) {
  auto& [outliers, main, int4] = spec.columns;
  main.length = fields.integer("vectorLength", 1, kMaxColumnLength);
  main.bits[0] = static_cast<int>(fields.integer("codeBits", 1, kMaxCodeBits));
  main.end = spec.width;
  int4 = optionalInteger(fields, "codewordBits", 4, 4, 0) != 0;
  if (!int4) {
    main.bits[1] = static_cast<int>(optionalInteger(fields, "residualBits", 1, kMaxCodeBits, 0));
    main.begin = outliers.end = optionalInteger(fields, "outlierColumns", 1, spec.width - 1, 0);
    main.groups = optionalInteger(fields, "columnGroups", 1, std::min(kMaxColumnGroups, main.end - main.begin), 1);
  }
  if (outliers.end > 0) {
    outliers.length = fields.integer("outlierLength", 1, kMaxColumnLength);
    outliers.bits[0] = static_cast<int>(fields.integer("outlierBits", 1, kMaxCodeBits));
  }
  return (main.bits[0] + main.bits[1]) / static_cast<double>(main.length);
}

double readLatticeShape(Fields& fields, WeightSpec& spec) {
  LatticeSpec& lattices = spec.lattices;
  lattices.length = fields.integer("vectorLength", 8, kMaxLatticeLength);
  if (!std::has_single_bit(lattices.length)) reject("attribute vectorLength must be 8, 16 or 32");
  lattices.groupSize = fields.integer("latticeColumns", 1, kMaxFeatures);
  if (lattices.groupSize % kLatticeGroupMultiple != 0)
    reject("attribute latticeColumns must be a multiple of ", kLatticeGroupMultiple);
  lattices.widths = fields.tensor("widths", {DType::U8}, {divideUp(spec.width, lattices.groupSize)});
  checkRange("widths", lattices.widths, 1, kMaxLatticeBits);
  return static_cast<double>(8 * spec.rowBytes()) / static_cast<double>(roundUp(spec.width, lattices.length));
}

void readColumnEntries(Fields& fields, const std::string& name, ColumnPart& part, size_t book) {
  part.entries[book] = fields.tensor(name, kFloatTypes, {part.groups, part.size(book), part.length});
  checkRange(name, part.entries[book], -0x1p63f, 0x1p63f);
}

void readColumnTables(Fields& fields, WeightSpec& spec) {
  auto& [outliers, main, int4] = spec.columns;
  main.codes = spec.codes;
  if (int4) {
    main.entries[0] = fields.tensor("codebooks", {DType::U8}, {main.size(0) * main.length / 2});
    return;
  }
  readColumnEntries(fields, "codebooks", main, 0);
  if (main.books() == 2) readColumnEntries(fields, "residual_codebooks", main, 1);
  if (outliers.end == 0) return;
  readColumnEntries(fields, "outlier_codebooks", outliers, 0);
  outliers.codes = fields.tensor("outlier_codes", {DType::U8}, {outliers.stripsFor(spec.rows), outliers.rowBytes()});
}

}  // namespace

void readVectorShape(Fields& fields, const ActivationSpec& activation, WeightSpec& spec) {
  const double rate = spec.format == WeightFormat::Columns   ? readColumnShape(fields, spec)
                      : spec.format == WeightFormat::Lattice ? readLatticeShape(fields, spec)
                                                             : readCodebookShape(fields, spec);
  fields.integer("groupSize", 0, 0);
  if (!(std::abs(fields.attribute<double>("weightBits", "a number") - rate) < 0.006)) {
    reject("attribute weightBits must be the bits of a vector over vectorLength, to two decimals");
  }
  spec.rounded = activation.format != ActivationFormat::Float;
  const bool integers = activation.format == ActivationFormat::Int ||
                        (activation.format == ActivationFormat::IntZeroPoint && !activation.keepsZeroPoint());
  if (spec.rounded && (!integers || spec.width > kMaxExactChannels)) {
    reject("weights in vectors need activationFormat \"float\", or else a width of at most ", kMaxExactChannels,
           " and \"int\", or \"int-zero-point\" below 8 bits");
  }
}

void readVectorTables(Fields& fields, WeightSpec& spec) {
  if (spec.format == WeightFormat::Columns) return readColumnTables(fields, spec);
  if (LatticeSpec& lattices = spec.lattices; spec.format == WeightFormat::Lattice) {
    lattices.bases = fields.tensor("bases", kFloatTypes, {lattices.groups(), lattices.length, lattices.length});
    checkRange("bases", lattices.bases, -kLargestBasisEntry, kLargestBasisEntry);
    lattices.mu = fields.tensor("mu", kFloatTypes, {lattices.groups()});
    return checkRange("mu", lattices.mu, 0, kLargestMu);
  }
  CodebookSpec& books = spec.codebooks;
  if (!books.projection)
    books.entries = fields.tensor("codebooks", kFloatTypes, {books.count, books.size(), books.length});
  if (reachOf(summandsOf(books, floatsOf(books))) > 0x1p64) reject("the codewords add up to more than 2^64");
}

}  // namespace dq
