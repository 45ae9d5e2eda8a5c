#include "cpu/float_panels.h"

namespace dq::cpu {
namespace {

constexpr size_t kTaskElements = size_t{1} << 17;

template <class Element>
void packPanel(const Matrix& matrix, size_t panel, size_t panelRows, void* packed) {
  const size_t rows = std::min(panelRows, matrix.rows - panel * panelRows);
  const auto* from = static_cast<const Element*>(matrix.row(panel * panelRows));
  auto* to = static_cast<Element*>(packed);
  if (rows < panelRows) std::fill_n(to, matrix.columns * panelRows, Element{0});
  // A few steps at a time, so that the lines being filled stay in the first-level cache.
  constexpr size_t kRun = 32;
  for (size_t first = 0; first < matrix.columns; first += kRun) {
    for (size_t row = 0; row < rows; ++row) {
      for (size_t step = first; step < std::min(first + kRun, matrix.columns); ++step) {
        to[step * panelRows + row] = from[row * matrix.columns + step];
      }
    }
  }
}

}  // namespace

FloatPanels::FloatPanels(const Context& context, const Matrix& matrix) {
  if (matrix.rows == 0) return;
  const size_t panelRows = std::min(kPanelRows, roundUp(matrix.rows, kColumnMultiple));
  paddedRows_ = roundUp(matrix.rows, panelRows);
  memory_ = std::make_shared<const Buffer>(paddedRows_ * matrix.columns * sizeOf(matrix.dtype));
  view_ = {matrix.dtype, memory_->data(), matrix.columns, panelRows};
  const auto pack = matrix.dtype == DType::F32 ? packPanel<float> : packPanel<uint16_t>;
  context.forRanges(paddedRows_ / panelRows, kTaskElements / (panelRows * matrix.columns),
                    [&](size_t begin, size_t end) {
                      for (size_t panel = begin; panel < end; ++panel)
                        pack(matrix, panel, panelRows, const_cast<void*>(view_.at(panel)));
                    });
}

void FloatPanels::multiply(const Kernels& kernels, const float* rows, size_t rowStride, size_t count,
                           float* out) const {
  for (size_t first = 0; first < paddedRows_; first += view_.panelRows) {
    kernels.ops.multiplyBlock({count, view_.panelRows, view_.depth, rows, rowStride, 1, view_.dtype,
                               view_.at(first / kPanelRows), view_.panelRows, out + first, paddedRows_});
  }
}

}  // namespace dq::cpu
