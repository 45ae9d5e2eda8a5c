// Codebooks along columns: each run of a column is a codeword, or a codeword and a residual one.
#pragma once

#include "formats/description.h"
#include "formats/vector_codes.h"

namespace dq {

inline constexpr size_t kMaxColumnLength = 16;
inline constexpr size_t kMaxColumnGroups = 256;

// The columns from `begin` to `end`, in `groups` that each have their own codebooks.
struct ColumnPart {
  size_t begin = 0;
  size_t end = 0;
  size_t length = 1;
  size_t groups = 1;
  int bits[2] = {};       // of the main index and the residual one, which may be 0
  TensorView entries[2];  // [groups][size][length]; or as u8, two signed nibbles to a byte
  TensorView codes;       // [strips][rowBytes()]

  size_t books() const { return bits[1] > 0 ? 2 : 1; }
  size_t size(size_t book) const { return size_t{1} << bits[book]; }
  size_t groupSize() const { return divideUp(end - begin, groups); }
  size_t stripsFor(size_t rows) const { return divideUp(rows, length); }
  size_t rowBytes() const { return divideUp((end - begin) * static_cast<size_t>(bits[0] + bits[1]), 8); }
};

struct ColumnSpec {
  ColumnPart outliers;
  ColumnPart main;
  bool int4 = false;
};

// One codebook of one group, as [codeword][length].
std::vector<float> floatsOf(const ColumnPart& part, size_t group, size_t book);

std::unique_ptr<const VectorCodes> layOutColumns(const WeightSpec& spec, VectorTables& tables);

}  // namespace dq
