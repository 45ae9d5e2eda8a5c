#pragma once

#include <memory>

#include "core/buffer.h"
#include "cpu/context.h"
#include "cpu/kernels.h"

namespace dq::cpu {

// A float matrix in its own dtype, laid out as the right operand of OpKernels::multiplyBlock.
class FloatPanels {
 public:
  FloatPanels() = default;
  FloatPanels(const Context& context, const Matrix& matrix);

  const FloatPanelsView& view() const { return view_; }
  size_t bytes() const { return memory_ ? memory_->capacity() : 0; }
  // The matrix's rows, with the zero rows that fill its last panel.
  size_t paddedRows() const { return paddedRows_; }
  float at(size_t row, size_t step) const {
    return floatAt(view_.dtype, view_.at(row / kPanelRows, step), row % kPanelRows);
  }

  // out[count][paddedRows()] = rows[count][depth] * matrix^T, on the calling thread.
  void multiply(const Kernels& kernels, const float* rows, size_t rowStride, size_t count, float* out) const;

 private:
  std::shared_ptr<const Buffer> memory_;
  FloatPanelsView view_;
  size_t paddedRows_ = 0;
};

}  // namespace dq::cpu
