#include "cpu/dense.h"

#include <cstring>

#include "core/buffer.h"
#include "core/constant.h"

namespace dq::cpu {
namespace {

// A task's sums and its copies of both operands fit in a second-level cache of 512 KiB.
constexpr size_t kBlockSide = 192;
constexpr size_t kBlockDepth = 192;
// This much of a panel stays in the first-level cache while the rows run over it.
constexpr size_t kPanelDepth = 96;

struct Block {
  size_t firstRow;
  size_t firstColumn;
  size_t rows;
  size_t columns;
};

// Returns the block's sums, [kBlockSide][kBlockSide].
float* sumBlock(const Context& context, const DenseProduct& product, const Block& block) {
  float* sums = threadScratch<DenseProduct>(kBlockSide * (kBlockSide + 2 * kBlockDepth));
  float* a = sums + kBlockSide * kBlockSide;
  float* panels = a + kBlockSide * kBlockDepth;
  // A tile broadcasts from `a`, so its copy can keep whichever order it has.
  const bool byRows = product.a.columnStride == 1;
  const size_t aRowStride = byRows ? kBlockDepth : 1;
  const size_t aDepthStride = byRows ? 1 : kBlockSide;
  if (product.depth == 0) std::fill_n(sums, kBlockSide * kBlockSide, 0.0f);
  if (block.columns % kColumnMultiple != 0) std::fill_n(panels, kBlockSide * kBlockDepth, 0.0f);

  for (size_t start = 0; start < product.depth; start += kBlockDepth) {
    context.control.throwIfCancelled();
    const size_t depth = std::min(kBlockDepth, product.depth - start);
    const Strided corner = product.a.from(block.firstRow, start);
    if (byRows) {
      copyAsFloats(corner, block.rows, depth, a, aRowStride);
    } else {
      copyAsFloats(corner.transposed(), depth, block.rows, a, aDepthStride);
    }
    for (size_t column = 0; column < block.columns; column += kPanelRows) {
      const size_t columns = std::min(kPanelRows, block.columns - column);
      float* panel = panels + column * kBlockDepth;
      copyAsFloats(product.b.from(start, block.firstColumn + column), depth, columns, panel, kPanelRows);
      for (size_t step = 0; step < depth; step += kPanelDepth) {
        context.kernels.ops.multiplyBlock({block.rows, roundUp(columns, kColumnMultiple),
                                           std::min(kPanelDepth, depth - step), a + step * aDepthStride, aRowStride,
                                           aDepthStride, DType::F32, panel + step * kPanelRows, kPanelRows,
                                           sums + column, kBlockSide, start + step > 0});
      }
    }
  }
  return sums;
}

void writeBlock(const DenseProduct& product, const Block& block, float* sums) {
  for (size_t row = 0; row < block.rows; ++row) {
    float base[kBlockSide] = {};
    if (product.base.data != nullptr) {
      copyAsFloats(product.base.from(block.firstRow + row, block.firstColumn), 1, block.columns, base, 0);
    }
    float* values = sums + row * kBlockSide;
    for (size_t column = 0; column < block.columns; ++column)
      values[column] = base[column] + product.sign * values[column];
  }
  const auto put = [&](size_t rowStride, size_t columnStride) {
    float* corner = product.out + block.firstRow * rowStride + block.firstColumn * columnStride;
    if (columnStride == 1) return copyAsFloats(strided(sums, kBlockSide), block.rows, block.columns, corner, rowStride);
    for (size_t column = 0; column < block.columns; column += kColumnMultiple) {
      copyAsFloats(strided(sums + column, kBlockSide).transposed(), std::min(kColumnMultiple, block.columns - column),
                   block.rows, corner + column * columnStride, columnStride);
    }
  };
  put(product.outRowStride, product.outColumnStride);
  if (product.symmetric && block.firstColumn > block.firstRow) put(product.outColumnStride, product.outRowStride);
}

}  // namespace

void copyAsFloats(const Strided& from, size_t rows, size_t columns, float* to, size_t toStride) {
  if (from.dtype == DType::F32 && from.columnStride == 1) {
    for (size_t row = 0; row < rows; ++row)
      std::memcpy(to + row * toStride, from.from(row, 0).data, columns * sizeof(float));
    return;
  }
  const size_t rowStride = from.rowStride;
  const size_t columnStride = from.columnStride;
  withConstant<0, static_cast<int>(DType::BF16)>(static_cast<int>(from.dtype), [&, data = from.data](auto type) {
    const auto at = [=](size_t row, size_t column) {
      return floatAt(static_cast<DType>(type.value), data, row * rowStride + column * columnStride);
    };
    size_t first = 0;
    // A transposed source goes a few columns at a time, so that its cache lines are used whole.
    for (constexpr size_t kBand = 8; columnStride != 1 && first + kBand <= columns; first += kBand) {
      for (size_t row = 0; row < rows; ++row) {
        for (size_t column = 0; column < kBand; ++column) to[row * toStride + first + column] = at(row, first + column);
      }
    }
    for (size_t row = 0; row < rows; ++row) {
      for (size_t column = first; column < columns; ++column) to[row * toStride + column] = at(row, column);
    }
  });
}

void multiplyDense(const Context& context, const DenseProduct& product) {
  const size_t across = divideUp(product.columns, kBlockSide);
  context.forRanges(divideUp(product.rows, kBlockSide) * across, 1, [&](size_t task, size_t) {
    const size_t row = task / across * kBlockSide;
    const size_t column = task % across * kBlockSide;
    if (product.symmetric && column < row) return;
    const Block block{row, column, std::min(kBlockSide, product.rows - row),
                      std::min(kBlockSide, product.columns - column)};
    writeBlock(product, block, sumBlock(context, product, block));
  });
}

void multiplyRows(const Context& context, const Matrix& input, const Matrix& weight, float* out) {
  multiplyDense(context, {input.rows, weight.rows, weight.columns, strided(input), strided(weight).transposed(), out,
                          weight.rows});
}

}  // namespace dq::cpu
