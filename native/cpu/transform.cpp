#include "cpu/transform.h"

#include <cmath>

#include "core/buffer.h"
#include "cpu/dense.h"

namespace dq::cpu {
namespace {

// About ten microseconds of work: enough to pay for handing it to another thread.
constexpr size_t kTaskElements = 12288;
// A small batch is shared down to this, since the other threads would only wait for it.
constexpr size_t kLeastTaskElements = 2048;
// The height of a float tile, for the low-rank branch that reads the same rows.
constexpr size_t kTileRows = 6;
// A dense rotation's matrix is read once for this many rows.
constexpr size_t kDenseTileRows = 192;
// And each block of a block-diagonal one for this many, which stay in the second-level cache.
constexpr size_t kBlockTileRows = 24;

}  // namespace

size_t Transform::tileRows() const {
  return !matrix_.empty() ? kDenseTileRows : !blocks_.empty() ? kBlockTileRows : kTileRows;
}

size_t Transform::taskRows(const Context& context, size_t rows) const {
  if (tileRows() != kTileRows) return tileRows();
  // Longer runs when there are rows to spare, since each row prefetches the next.
  const size_t wanted = std::max(kTaskElements / width_, std::min<size_t>(rows / (8 * context.pool.threads()), 32));
  const size_t share = std::max(divideUp(rows, context.pool.threads()), divideUp(kLeastTaskElements, width_));
  return std::min(share, wanted < kTileRows ? wanted : roundUp(wanted, kTileRows));
}

void Transform::multiplyBlocks(const Kernels& kernels, const Matrix& tile, float* out, double* scales) const {
  // Rows a multiple of 4 KB apart would all compete for a few sets of the cache.
  const size_t stride = width_ + kWidthMultiple / 4;
  float* smoothed = threadScratch<Transform>(tile.rows * stride + width_);
  for (size_t index = 0; index < tile.rows; ++index) {
    scales[index] = kernels.encode
                        .transformRow({width_, shift_, view().factors}, tile.dtype, tile.row(index), inFeatures_,
                                      smoothed + index * stride)
                        .scale;
  }
  for (size_t first = 0; first < width_; first += blockSize_) {
    kernels.ops.multiplyBlock({tile.rows, blockSize_, blockSize_, smoothed + first, stride, 1, DType::F32,
                               &blocks_[first * blockSize_], blockSize_, out + first, width_, false});
  }
}

void Transform::applyToTile(const Context& context, const Matrix& tile, size_t firstIndex, const Visitor& visit) const {
  TransformView steps = view();
  Matrix rows = tile;
  size_t length = inFeatures_;
  Buffer rotated;
  double scales[kBlockTileRows];
  if (!matrix_.empty() || !blocks_.empty()) {
    rotated = Buffer::scratch(tile.rows * width_ * sizeof(float));
    if (blocks_.empty()) {
      multiplyDense(context, {tile.rows, width_, inFeatures_, strided(tile), strided(matrix_.data(), width_),
                              rotated.data<float>(), width_});
    } else {
      multiplyBlocks(context.kernels, tile, rotated.data<float>(), scales);
    }
    rows = {DType::F32, rotated.data(), tile.rows, length = width_};
    steps = {.width = width_, .order = view().order};
  }
  float* scratch = threadScratch<Transform>(2 * width_);
  for (size_t index = 0; index < rows.rows; ++index) {
    ScaledRow row = context.kernels.encode.transformRow(steps, rows.dtype, rows.row(index), length, scratch);
    if (!blocks_.empty()) row.scale *= scales[index];
    // The row ends up in one half of the scratch, and the other half is free.
    visit(firstIndex + index, row, reinterpret_cast<uint8_t*>(row.values == scratch ? scratch + width_ : scratch));
  }
}

void Transform::apply(const Context& context, const Matrix& rows, const Visitor& visit) const {
  forEachTile(context, rows.rows,
              [&](size_t first, size_t count) { applyToTile(context, rows.slice(first, count), first, visit); });
}

void Transform::apply(const Context& context, const Matrix& rows, float* out) const {
  apply(context, rows, [&](size_t index, ScaledRow row, uint8_t*) {
    const auto scale = static_cast<float>(row.scale);
    for (size_t channel = 0; channel < width_; ++channel) out[index * width_ + channel] = row.values[channel] * scale;
  });
}

void Transform::undoWeights(const Context& context, float* transformed, size_t count, float* out) const {
  const std::vector<float>& squares = blocks_.empty() ? right_ : blocks_;
  std::vector<float> flipped(squares.size());
  for (size_t first = 0; first < squares.size(); first += blockSize_ * blockSize_)
    copyAsFloats(strided(&squares[first], blockSize_).transposed(), blockSize_, blockSize_, &flipped[first],
                 blockSize_);
  context.forRanges(count, kTaskElements / width_, [&](size_t begin, size_t end) {
    float* spare = threadScratch<Transform>(width_);
    for (size_t index = begin; index < end; ++index) {
      float* row = transformed + index * width_;
      undoRow(context.kernels, flipped.data(), row, spare);
      if (matrix_.empty()) std::copy_n(row, inFeatures_, out + index * inFeatures_);
    }
  });
  if (matrix_.empty()) return;
  multiplyRows(context, {DType::F32, transformed, count, width_}, {DType::F32, matrix_.data(), inFeatures_, width_},
               out);
}

void Transform::undoRow(const Kernels& kernels, const float* flipped, float* row, float* spare) const {
  const auto scatter = [&](const uint32_t* sources) {
    std::copy_n(row, width_, spare);
    for (size_t index = 0; index < width_; ++index) row[sources[index]] = spare[index];
  };
  if (!order_.empty()) scatter(order_.data());
  if (!left_.empty()) {
    const size_t rows = width_ / blockSize_;
    kernels.ops.multiplyBlock(
        {rows, blockSize_, rows, left_.data(), 1, rows, DType::F32, row, blockSize_, spare, blockSize_, false});
    kernels.ops.multiplyBlock(
        {rows, blockSize_, blockSize_, spare, blockSize_, 1, DType::F32, flipped, blockSize_, row, blockSize_, false});
  }
  for (size_t first = 0; !blocks_.empty() && first < width_; first += blockSize_) {
    std::copy_n(row + first, blockSize_, spare);
    kernels.ops.multiplyBlock({1, blockSize_, blockSize_, spare, 0, 1, DType::F32, flipped + first * blockSize_,
                               blockSize_, row + first, 0, false});
  }
  for (size_t round = rounds_; round-- > 0;) {
    // Scaled first, so that no partial sum exceeds the row's norm.
    const auto factor = static_cast<float>(1 / std::sqrt(static_cast<double>(blockSize_)));
    for (size_t index = 0; index < width_; ++index) row[index] *= factor;
    kernels.encode.hadamard(row, width_, blockSize_);
    for (size_t index = 0; index < width_; ++index) row[index] *= signs_[round * width_ + index];
    if (!permutation_.empty()) scatter(permutation_.data() + round * width_);
  }
  for (size_t index = 0; index < factors_.size(); ++index) row[index] *= factors_[index];
}

}  // namespace dq::cpu
