#include "formats/vector_codes.h"

#include <cstring>

#include <cfloat>
#include <cmath>

#include "formats/layer_spec.h"

namespace dq {

size_t VectorTables::bytes() const {
  return raised.size() + 4 * (floats.size() + firstEntries.size()) + groups.size() * sizeof(LatticeGroup);
}

std::unique_ptr<const VectorCodes> VectorCodes::of(const WeightSpec& spec, VectorTables& tables) {
  if (spec.format == WeightFormat::Columns) return layOutColumns(spec, tables);
  return spec.format == WeightFormat::Lattice ? layOutLattices(spec, tables) : layOutCodebooks(spec, tables);
}

double reachOf(const Summands& books) {
  double reach = 0;
  for (const auto& book : books) {
    const auto [least, greatest] = std::ranges::minmax(book);
    reach += std::max(-least, greatest);
  }
  return reach;
}

// Rounding adds at most a half for each codebook.
float unitFor(double reach, size_t summands) {
  return std::max(static_cast<float>(reach / (kLargestSummedLevel - static_cast<double>(summands) / 2)), FLT_MIN);
}

void appendRaised(const Summands& books, float unit, std::vector<uint8_t>& raised) {
  std::vector<int> lifts{kLargestSummedLevel};
  for (size_t book = 1; book < books.size(); ++book) {
    lifts.push_back(std::max(0, -levelOf(std::ranges::min(books[book]), unit)));
    lifts[0] -= lifts[book];
  }
  for (size_t book = 0; book < books.size(); ++book) {
    for (const float value : books[book]) raised.push_back(static_cast<uint8_t>(levelOf(value, unit) + lifts[book]));
  }
}

Buffer packVectors(const Workers& workers, const VectorCodes& codes, const WeightSpec& spec) {
  Buffer packed(codes.packedBytes);
  std::memset(packed.data(), 0, codes.packedBytes);
  workers.forRanges(codes.pieces, 1, [&](size_t piece, size_t) { codes.pack(spec, piece, packed.data()); });
  return packed;
}

void unpackVectors(const Workers& workers, const VectorCodes& codes, const uint8_t* packed, uint8_t* stored) {
  workers.forRanges(codes.pieces, 1, [&](size_t piece, size_t) { codes.unpack(packed, piece, stored); });
}

}  // namespace dq
