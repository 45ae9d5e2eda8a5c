// Additive codebooks: each run of a row is the sum of one codeword from each.
#pragma once

#include <cstdint>
#include <vector>

#include "formats/description.h"
#include "formats/vector_codes.h"

namespace dq {

inline constexpr size_t kMinVectorLength = 4;
inline constexpr size_t kMaxVectorLength = 64;
inline constexpr size_t kMaxCodebooks = 64;
inline constexpr int kMinCodeBits = 8;
inline constexpr int kMaxCodeBits = 16;

struct CodebookSpec {
  size_t count = 0;
  size_t length = 0;
  int bits = 0;
  TensorView entries;  // [count][size()][length]
  // In place of the entries: [length][8 * count]. A codeword is the sum of eight columns, each with its bit's sign.
  TensorView projection;

  size_t size() const { return size_t{1} << bits; }
  size_t elements() const { return count * size() * length; }
  size_t indicesFor(size_t width) const { return divideUp(width, length) * count; }
  size_t rowBytesFor(size_t width) const { return divideUp(indicesFor(width) * static_cast<size_t>(bits), 8); }
};

std::vector<float> floatsOf(const CodebookSpec& spec);

// `floats` is from floatsOf().
Summands summandsOf(const CodebookSpec& spec, const std::vector<float>& floats);

std::unique_ptr<const VectorCodes> layOutCodebooks(const WeightSpec& spec, VectorTables& tables);

}  // namespace dq
