#include "fit/hessian.h"

#include <cmath>

#include "cpu/dense.h"

namespace dq::fit {
namespace {

using cpu::kPanelRows;

constexpr size_t kFactorRows = 96;

// Cholesky on `count` rows from `first`, from which all earlier rows have been subtracted. False if H is not positive.
bool factorRows(const cpu::Context& context, float* matrix, size_t side, size_t stride, size_t first, size_t count) {
  float* corner = matrix + first * stride + first;
  const auto eliminate = [&](size_t row, size_t begin, size_t end) {
    float* own = corner + row * stride;
    for (size_t earlier = 0; earlier < row; ++earlier) {
      const float* other = corner + earlier * stride;
      const float share = other[row];
      for (size_t column = begin; column < end; ++column) own[column] -= share * other[column];
    }
  };
  const auto divide = [&](size_t row, size_t begin, size_t end) {
    float* own = corner + row * stride;
    const float pivot = own[row];
    for (size_t column = begin; column < end; ++column) own[column] /= pivot;
  };
  for (size_t row = 0; row < count; ++row) {
    eliminate(row, row, count);
    float& pivot = corner[row * stride + row];
    if (!(pivot > 0)) return false;
    pivot = std::sqrt(pivot);
    divide(row, row + 1, count);
  }
  context.forRanges(side - first - count, 128, [&](size_t begin, size_t end) {
    for (size_t row = 0; row < count; ++row) {
      eliminate(row, count + begin, count + end);
      divide(row, count + begin, count + end);
    }
  });
  return true;
}

}  // namespace

Buffer transformGram(const cpu::Context& context, const cpu::Transform& transform, const float* gram,
                     const float* reference) {
  const size_t side = transform.inFeatures();
  const size_t width = transform.width();
  Buffer result(width * width * sizeof(float));
  const Buffer flipped(width * side * sizeof(float));
  // Only the proportions matter, and near 1 nothing overflows.
  if (reference == nullptr) reference = gram;
  float largest = 0x1p-100f;
  for (size_t channel = 0; channel < side; ++channel) largest = std::max(largest, reference[channel * side + channel]);
  for (size_t index = 0; index < side * side; ++index) flipped.data<float>()[index] = gram[index] / largest;
  transform.apply(context, {DType::F32, flipped.data(), side, side}, result.data<float>());
  context.forRanges(width, kPanelRows, [&](size_t begin, size_t end) {
    cpu::copyAsFloats(cpu::strided(result.data<float>(), width).transposed().from(begin, 0), end - begin, side,
                      flipped.data<float>() + begin * side, side);
  });
  transform.apply(context, {DType::F32, flipped.data(), width, side}, result.data<float>());
  return result;
}

bool factorCholesky(const cpu::Context& context, float* matrix, size_t side, size_t stride) {
  for (size_t first = 0; first < side; first += kFactorRows) {
    const size_t count = std::min(kFactorRows, side - first);
    const cpu::Strided above = cpu::strided(matrix + first, stride);
    float* corner = matrix + first * stride + first;
    cpu::multiplyDense(context, {count, side - first, first, above.transposed(), above, corner, stride, 1,
                                 cpu::strided(corner, stride), -1});
    if (!factorRows(context, matrix, side, stride, first, count)) return false;
  }
  return true;
}

}  // namespace dq::fit
