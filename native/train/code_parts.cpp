#include "train/code_parts.h"

#include "formats/block_floats.h"

namespace dq::train {
namespace {

constexpr int kPowersOfThree[] = {1, 3, 9, 27, 81};

uint8_t* writable(const TensorView& codes) { return const_cast<uint8_t*>(codes.as<uint8_t>()); }

std::vector<float> gridOf(const WeightSpec& spec) {
  if (spec.format == WeightFormat::Ternary) return {-1, 0, 1, 1};
  std::vector<float> levels(size_t{1} << spec.bits);
  const LevelTable table = spec.levelTable();
  for (size_t code = 0; code < levels.size(); ++code) {
    levels[code] =
        spec.bits <= kMaxTableBits ? table[code] : static_cast<float>(code) - static_cast<float>(levels.size() / 2);
    if (spec.format == WeightFormat::Fp4) levels[code] /= 2;
  }
  return levels;
}

CodePart rowPart(const WeightSpec& spec) {
  CodePart part;
  part.lines = spec.rows;
  part.codes = writable(spec.codes);
  part.lineBytes = spec.rowBytes();
  if (spec.inVectors()) {
    const CodebookSpec& books = spec.codebooks;
    const std::vector<float> entries = floatsOf(books);
    part.length = books.length;
    for (const std::span<const float> book : summandsOf(books, entries)) {
      const size_t index = part.books.size();
      part.books.push_back({"codebooks",
                            index * book.size(),
                            books.bits,
                            index * static_cast<size_t>(books.bits),
                            {book.begin(), book.end()}});
    }
  } else {
    part.ternary = spec.format == WeightFormat::Ternary;
    part.books.push_back({"", 0, spec.bits, 0, gridOf(spec)});
  }
  part.groupsPerLine = part.groupsPerSet = divideUp(spec.width, part.length);
  return part;
}

CodePart columnPart(const WeightSpec& spec, const ColumnPart& columns, const char* role) {
  CodePart part{true,
                false,
                columns.stripsFor(spec.rows),
                columns.end - columns.begin,
                columns.groupSize(),
                columns.begin,
                columns.length,
                {},
                writable(columns.codes),
                columns.rowBytes()};
  for (size_t book = 0; book < columns.books(); ++book) {
    part.books.push_back({book == 0 ? role : "residual_codebooks",
                          0,
                          columns.bits[book],
                          book * static_cast<size_t>(columns.bits[0]),
                          {}});
    for (size_t set = 0; set < columns.groups; ++set) {
      const std::vector<float> entries = floatsOf(columns, set, book);
      part.books[book].entries.insert(part.books[book].entries.end(), entries.begin(), entries.end());
    }
  }
  return part;
}

size_t bitOf(const CodePart& part, size_t group, const CodePart::Book& book) {
  return group * (part.books.back().firstBit + static_cast<size_t>(part.books.back().bits)) + book.firstBit;
}

}  // namespace

Scaling scalingAt(const WeightSpec& spec, size_t row, size_t column) {
  const size_t group = spec.groupSize == 0 ? row : row * spec.scales.shape[1] + column / spec.groupSize;
  float scale = scaleAt(spec.scales.dtype, spec.scales.data, group);
  if (spec.rowScales) scale *= spec.rowScales.as<float>()[spec.rowScales.shape[0] == 1 ? 0 : row];
  const float offset = spec.offsets ? floatAt(spec.offsets.dtype, spec.offsets.data, group) : 0;
  const int zero = spec.zeros ? spec.zeros.as<uint8_t>()[group] - (1 << (spec.bits - 1)) : 0;
  return {scale, offset - scale * static_cast<float>(zero)};
}

void CodePart::read(size_t line, size_t group, uint16_t* indices) const {
  const uint8_t* stream = codes + line * lineBytes;
  if (ternary) {
    *indices = static_cast<uint16_t>(stream[group / kTritsPerByte] / kPowersOfThree[group % kTritsPerByte] % 3);
    return;
  }
  for (const Book& book : books) {
    const size_t bit = bitOf(*this, group, book);
    uint32_t word = 0;
    for (size_t byte = 0; 8 * byte < bit % 8 + static_cast<size_t>(book.bits); ++byte)
      word |= uint32_t{stream[bit / 8 + byte]} << 8 * byte;
    *indices++ = static_cast<uint16_t>(word >> bit % 8 & ((1u << book.bits) - 1));
  }
}

void CodePart::write(size_t line, size_t group, const uint16_t* indices) const {
  uint8_t* stream = codes + line * lineBytes;
  if (ternary) {
    uint16_t old = 0;
    read(line, group, &old);
    uint8_t& byte = stream[group / kTritsPerByte];
    byte = static_cast<uint8_t>(byte + (std::min<int>(*indices, 2) - old) * kPowersOfThree[group % kTritsPerByte]);
    return;
  }
  for (const Book& book : books) {
    const size_t bit = bitOf(*this, group, book);
    uint8_t* byte = stream + bit / 8;
    for (uint32_t mask = ((1u << book.bits) - 1) << bit % 8, word = uint32_t{*indices++} << bit % 8; mask != 0;
         mask >>= 8, word >>= 8, ++byte)
      *byte = static_cast<uint8_t>((*byte & ~mask) | word);
  }
}

void CodePart::sum(size_t group, const uint16_t* indices, float* values) const {
  std::fill_n(values, length, 0.0f);
  for (size_t book = 0; book < books.size(); ++book)
    std::transform(values, values + length, &books[book].entries[startOf(book, group, indices[book])], values,
                   std::plus());
}

std::vector<CodePart> partsOf(const WeightSpec& spec) {
  if (spec.format == WeightFormat::Lattice) return {};
  if (spec.format != WeightFormat::Columns) return {rowPart(spec)};
  std::vector<CodePart> parts = {columnPart(spec, spec.columns.main, "codebooks")};
  if (spec.columns.outliers.end > 0) parts.push_back(columnPart(spec, spec.columns.outliers, "outlier_codebooks"));
  return parts;
}

}  // namespace dq::train
