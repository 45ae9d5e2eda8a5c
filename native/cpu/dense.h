// Products of float matrices in their owners' layouts.
#pragma once

#include "cpu/context.h"
#include "cpu/kernels.h"

namespace dq::cpu {

// Strides count elements, and one of the two is 1.
struct Strided {
  DType dtype = DType::F32;
  const void* data = nullptr;
  size_t rowStride = 0;
  size_t columnStride = 1;

  Strided transposed() const { return {dtype, data, columnStride, rowStride}; }
  Strided from(size_t row, size_t column) const {
    return {dtype, elementAt(dtype, data, row * rowStride + column * columnStride), rowStride, columnStride};
  }
};

inline Strided strided(const float* data, size_t rowStride) { return {DType::F32, data, rowStride}; }
inline Strided strided(const Matrix& matrix) { return {matrix.dtype, matrix.data, matrix.columns}; }

// out = base + sign * a * b, summed in f32. `base` may be `out`.
struct DenseProduct {
  size_t rows = 0;
  size_t columns = 0;
  size_t depth = 0;
  Strided a;  // [rows][depth]
  Strided b;  // [depth][columns]
  float* out = nullptr;
  size_t outRowStride = 0;
  size_t outColumnStride = 1;
  Strided base{};  // optional
  float sign = 1;
  // The result is known to be symmetric, so only one half is computed.
  bool symmetric = false;
};

void multiplyDense(const Context& context, const DenseProduct& product);

// out[input.rows][weight.rows] = input * weight^T
void multiplyRows(const Context& context, const Matrix& input, const Matrix& weight, float* out);

// Writes from[rows][columns] as floats, each row `toStride` after the last.
void copyAsFloats(const Strided& from, size_t rows, size_t columns, float* to, size_t toStride);

}  // namespace dq::cpu
