// One view of scalar, additive, lifted and column codes: groups of weights that are each a scaled sum of codewords.
#pragma once

#include <string>
#include <vector>

#include "formats/layer_spec.h"

namespace dq::train {

// A weight is scale * value + offset.
struct Scaling {
  float scale;
  float offset;
};

Scaling scalingAt(const WeightSpec& spec, size_t row, size_t column);

// Groups of one shape, in lines: rows of the stored codes.
struct CodePart {
  struct Book {
    std::string role;         // of the tensor that holds it; none for a scalar grid
    size_t firstElement = 0;  // of its first set there
    int bits = 0;
    size_t firstBit = 0;         // within a group's indices
    std::vector<float> entries;  // [set][codeword][length]
  };

  bool alongColumns = false;
  bool ternary = false;
  size_t lines = 0;
  size_t groupsPerLine = 0;
  size_t groupsPerSet = 0;  // so many in a row use the same codebooks
  size_t firstColumn = 0;
  size_t length = 1;
  std::vector<Book> books;
  uint8_t* codes = nullptr;
  size_t lineBytes = 0;

  size_t groups() const { return lines * groupsPerLine; }
  size_t sets() const { return divideUp(groupsPerLine, groupsPerSet); }
  // Where a codeword starts in its book's entries.
  size_t startOf(size_t book, size_t group, size_t index) const {
    return ((group / groupsPerSet << books[book].bits) + index) * length;
  }

  void read(size_t line, size_t group, uint16_t* indices) const;
  void write(size_t line, size_t group, const uint16_t* indices) const;
  // Writes the `length` values of the sum.
  void sum(size_t group, const uint16_t* indices, float* values) const;

  // Calls body(place in the group, row, column) for those of its weights that lie inside the matrix.
  template <class Body>
  void forEachWeight(const WeightSpec& spec, size_t line, size_t group, const Body& body) const {
    if (alongColumns) {
      for (size_t at = 0, count = std::min(length, spec.rows - line * length); at < count; ++at)
        body(at, line * length + at, firstColumn + group);
    } else {
      for (size_t at = 0, count = std::min(length, spec.width - group * length); at < count; ++at)
        body(at, line, group * length + at);
    }
  }
};

// They write to the description's own codes. Lattices have none.
std::vector<CodePart> partsOf(const WeightSpec& spec);

}  // namespace dq::train
