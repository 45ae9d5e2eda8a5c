#pragma once

#include <cstdint>
#include <functional>
#include <vector>

#include "cpu/context.h"
#include "cpu/kernels.h"
#include "formats/transform_tables.h"

namespace dq::cpu {

// Runs a transform on the CPU.
class Transform : public TransformTables {
 public:
  using TransformTables::TransformTables;

  // Gets a row's index, the transformed row, and scratch of 4 * width() bytes. It may overwrite both.
  using Visitor = std::function<void(size_t index, ScaledRow row, uint8_t* scratch)>;
  // Transforms the rows on the pool's threads, and hands each to `visit` while it is in the first-level cache.
  void apply(const Context& context, const Matrix& rows, const Visitor& visit) const;
  // Writes out[rows.rows][width()].
  void apply(const Context& context, const Matrix& rows, float* out) const;

  // The two halves of apply(), for a caller with more to do to each few rows while they are in the cache.
  template <class Body>
  void forEachTile(const Context& context, size_t rows, const Body& body) const {
    context.forRanges(rows, taskRows(context, rows), [&](size_t begin, size_t end) {
      for (size_t first = begin; first < end; first += tileRows()) body(first, std::min(tileRows(), end - first));
    });
  }
  // The tile's columns past inFeatures() are padding.
  void applyToTile(const Context& context, const Matrix& tile, size_t firstIndex, const Visitor& visit) const;

  // On the tokens' side: takes weight rows back from transformed[count][width()], which it overwrites, to
  // out[count][inFeatures()].
  void undoWeights(const Context& context, float* transformed, size_t count, float* out) const;

 private:
  size_t tileRows() const;
  size_t taskRows(const Context& context, size_t rows) const;
  // Writes the rows up to their last step, the order, and what each is to be multiplied by.
  void multiplyBlocks(const Kernels& kernels, const Matrix& tile, float* out, double* scales) const;
  void undoRow(const Kernels& kernels, const float* flipped, float* row, float* spare) const;
};

}  // namespace dq::cpu
