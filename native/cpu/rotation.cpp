#include "cpu/rotation.h"

#include <cmath>

#include "core/buffer.h"
#include "cpu/dense.h"

namespace dq::cpu {
namespace {

// About ten microseconds of work: enough to pay for handing it to another thread.
constexpr size_t kTaskElements = 12288;
// Dense rotations go through a GEMM this many rows at a time, which bounds their memory.
constexpr size_t kDenseBatchRows = 512;

// Kept between calls, so it is usually still in the cache.
float* threadScratch(size_t floats) {
  thread_local Buffer buffer;
  if (buffer.capacity() < floats * sizeof(float)) buffer = Buffer(floats * sizeof(float));
  return buffer.data<float>();
}

void rotateRows(const Context& context, const HadamardView& view, const Matrix& rows, size_t firstIndex,
                const Rotation::Visitor& visit) {
  // Longer runs when there are rows to spare, since each row prefetches the next.
  const size_t grain =
      std::max(kTaskElements / view.width, std::min<size_t>(rows.rows / (8 * context.pool.threads()), 32));
  context.forRanges(rows.rows, grain, [&](size_t begin, size_t end) {
    float* scratch = threadScratch(2 * view.width);
    for (size_t index = begin; index < end; ++index) {
      const ScaledRow row = context.kernels.rotateRow(view, rows.dtype, rows.row(index), rows.columns, scratch);
      // The row ends up in one half of the scratch, and the other half is free.
      visit(firstIndex + index, row,
            reinterpret_cast<uint8_t*>(row.values == scratch ? scratch + view.width : scratch));
    }
  });
}

}  // namespace

Rotation::Rotation(const RotationSpec& spec)
    : inFeatures_(spec.inFeatures),
      width_(roundUp(spec.width, kWidthMultiple)),
      blockSize_(spec.blockSize),
      rounds_(spec.rounds) {
  if (spec.matrix) matrix_.assign(spec.matrix.as<float>(), spec.matrix.as<float>() + spec.matrix.elements());
  signs_.resize(rounds_ * width_);
  for (size_t index = 0; index < signs_.size(); ++index) {
    signs_[index] = (spec.signs.as<uint8_t>()[index / 8] >> index % 8 & 1) != 0 ? -1 : 1;
  }
  if (spec.permutation) permutation_.resize(rounds_ * width_);
  for (size_t index = 0; index < permutation_.size(); ++index) permutation_[index] = spec.permutation.indexAt(index);
}

Rotation Rotation::identity(size_t inFeatures) {
  RotationSpec spec;
  spec.inFeatures = spec.width = inFeatures;
  return Rotation(spec);
}

size_t Rotation::bytes() const {
  return permutation_.size() * sizeof(uint32_t) + signs_.size() + matrix_.size() * sizeof(float);
}

void Rotation::apply(const Context& context, const Matrix& rows, const Visitor& visit) const {
  const HadamardView view{width_, blockSize_, rounds_, permutation_.empty() ? nullptr : permutation_.data(),
                          signs_.data()};
  if (matrix_.empty()) return rotateRows(context, view, rows, 0, visit);

  const Buffer rotated = Buffer::scratch(std::min(rows.rows, kDenseBatchRows) * width_ * sizeof(float));
  for (size_t first = 0; first < rows.rows; first += kDenseBatchRows) {
    const size_t count = std::min(kDenseBatchRows, rows.rows - first);
    multiplyDense(context, {rows.dtype, rows.row(first), count, inFeatures_},
                  {DType::F32, matrix_.data(), width_, inFeatures_, 1, width_}, rotated.data<float>());
    rotateRows(context, view, {DType::F32, rotated.data(), count, width_}, first, visit);
  }
}

void Rotation::undo(const Context& context, float* rotated, size_t count, float* out) const {
  if (!matrix_.empty()) {
    return multiplyDense(context, {DType::F32, rotated, count, width_},
                         {DType::F32, matrix_.data(), inFeatures_, width_, width_, 1}, out);
  }
  context.forRanges(count, kTaskElements / width_, [&](size_t begin, size_t end) {
    float* spare = threadScratch(width_);
    for (size_t row = begin; row < end; ++row)
      undoRow(context.kernels, rotated + row * width_, spare, out + row * inFeatures_);
  });
}

void Rotation::undoRow(const Kernels& kernels, float* values, float* spare, float* out) const {
  for (size_t round = rounds_; round-- > 0;) {
    // Scaled first, so that no partial sum exceeds the row's norm.
    const auto factor = static_cast<float>(1 / std::sqrt(static_cast<double>(blockSize_)));
    for (size_t index = 0; index < width_; ++index) values[index] *= factor;
    kernels.hadamard(values, width_, blockSize_);
    for (size_t index = 0, entry = round * width_; index < width_; ++index, ++entry) {
      spare[permutation_.empty() ? index : permutation_[entry]] = values[index] * signs_[entry];
    }
    std::swap(values, spare);
  }
  std::copy_n(values, inFeatures_, out);
}

}  // namespace dq::cpu
