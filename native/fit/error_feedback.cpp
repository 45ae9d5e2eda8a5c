// With H = R^T R and R upper triangular, the output error of a row with errors e is the sum over i of
// (R[i][i] e[i] + R[i][i+1] e[i+1] + ...)^2. Rounding from the last channel to the first, each term is least when
// channel i aims at w[i] + (R[i][i+1] e[i+1] + ...) / R[i][i]. That picks GPTQ's codes without inverting H.
#include "fit/error_feedback.h"

#include <cmath>
#include <numeric>

#include "cpu/dense.h"
#include "cpu/transform.h"

namespace dq::fit {
namespace {

using cpu::kPanelRows;

constexpr size_t kFactorRows = 96;
// Channels that take the errors of all earlier blocks in one product.
constexpr size_t kBlockChannels = 24;
constexpr size_t kTaskRows = 32;

// T H T^T, [padded width][padded width], where T takes a token to the basis that the codes are in.
Buffer transformGram(const cpu::Context& context, const cpu::Transform& transform, const float* gram) {
  const size_t side = transform.inFeatures();
  const size_t width = transform.width();
  Buffer result(width * width * sizeof(float));
  const Buffer flipped(width * side * sizeof(float));
  // Only the proportions matter, and near 1 nothing overflows.
  float largest = 0x1p-100f;
  for (size_t channel = 0; channel < side; ++channel) largest = std::max(largest, gram[channel * side + channel]);
  for (size_t index = 0; index < side * side; ++index) flipped.data<float>()[index] = gram[index] / largest;
  transform.apply(context, {DType::F32, flipped.data(), side, side}, result.data<float>());
  context.forRanges(width, kPanelRows, [&](size_t begin, size_t end) {
    cpu::copyAsFloats(cpu::strided(result.data<float>(), width).transposed().from(begin, 0), end - begin, side,
                      flipped.data<float>() + begin * side, side);
  });
  transform.apply(context, {DType::F32, flipped.data(), width, side}, result.data<float>());
  return result;
}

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

ErrorFeedback::ErrorFeedback(const cpu::Context& context, const TransformSpec& spec, const float* gram, double damping)
    // An odd number of cache lines, so that a column's elements do not all compete for one cache set.
    : width_(spec.width), stride_(roundUp(width_, 32) + 16), importance_(width_), order_(width_) {
  const cpu::Transform transform(spec, cpu::Transform::Side::Directions);
  const Buffer hessian = transformGram(context, transform, gram);
  for (size_t channel = 0; channel < width_; ++channel)
    importance_[channel] = hessian.data<float>()[channel * (transform.width() + 1)];
  const double mean = std::accumulate(importance_.begin(), importance_.end(), 0.0) / static_cast<double>(width_);
  if (!std::isfinite(mean)) fail(code::kNonFinite, "the calibration statistics overflow f32 when they are smoothed");
  std::iota(order_.begin(), order_.end(), 0u);
  // Of equals, the first channel is rounded first.
  std::ranges::stable_sort(order_, [&](uint32_t a, uint32_t b) { return importance_[a] > importance_[b]; });
  std::ranges::reverse(order_);

  shares_ = Buffer(width_ * stride_ * sizeof(float));
  // Inputs that were all zero leave only the damping, and then this is plain rounding.
  double added = mean > 0x1p-100 ? damping * mean : 1;
  // Rounding errors can outweigh a small damping.
  for (int attempt = 0; !factor(context, hessian.data<float>(), transform.width(), added); ++attempt, added *= 10) {
    if (attempt == 12) fail(code::kInvalidArgument, "the calibration statistics do not hold a Gram matrix");
  }
  for (float& energy : importance_) energy = static_cast<float>((std::max(energy, 0.0f) + added) / (mean + added));
}

bool ErrorFeedback::factor(const cpu::Context& context, const float* hessian, size_t stride, double damping) {
  float* shares = shares_.data<float>();
  context.forRanges(width_, kTaskRows, [&](size_t begin, size_t end) {
    for (size_t row = begin; row < end; ++row) {
      const float* source = hessian + order_[row] * stride;
      for (size_t column = 0; column < width_; ++column) shares[row * stride_ + column] = source[order_[column]];
      shares[row * stride_ + row] += static_cast<float>(damping);
    }
  });
  for (size_t first = 0; first < width_; first += kFactorRows) {
    const size_t count = std::min(kFactorRows, width_ - first);
    const cpu::Strided above = cpu::strided(shares + first, stride_);
    float* corner = shares + first * stride_ + first;
    cpu::multiplyDense(context, {count, width_ - first, first, above.transposed(), above, corner, stride_, 1,
                                 cpu::strided(corner, stride_), -1});
    if (!factorRows(context, shares, width_, stride_, first, count)) return false;
  }
  context.forRanges(width_, kTaskRows, [&](size_t begin, size_t end) {
    for (size_t row = begin; row < end; ++row) {
      float* own = shares + row * stride_;
      const float pivot = own[row];
      for (size_t column = row + 1; column < width_; ++column) own[column] /= pivot;
    }
  });
  return true;
}

void ErrorFeedback::roundPanel(const cpu::Context& context, const ScalarGrid& grid, const float* rows, size_t stride,
                               size_t count, size_t groupSize, const GroupGrid* grids, uint8_t* codes) const {
  // [position][64]: a channel's targets until it is rounded, and then its errors.
  const Buffer memory = Buffer::scratch(width_ * kPanelRows * sizeof(float));
  float* lines = memory.data<float>();
  std::fill_n(lines, width_ * kPanelRows, 0.0f);
  for (size_t position = 0; position < width_; ++position) {
    for (size_t row = 0; row < count; ++row) lines[position * kPanelRows + row] = rows[row * stride + order_[position]];
  }
  const auto addErrors = [&](size_t first, size_t positions, size_t from, size_t to, float* targets) {
    context.kernels.multiplyBlock({positions, kPanelRows, to - from, shares_.data<float>() + first * stride_ + from,
                                   stride_, 1, DType::F32, lines + from * kPanelRows, kPanelRows, targets, kPanelRows,
                                   true});
  };

  for (size_t end = width_; end > 0;) {
    context.control.throwIfCancelled();
    const size_t begin = end - std::min(end, kBlockChannels);
    float targets[kBlockChannels * kPanelRows];
    std::copy(lines + begin * kPanelRows, lines + end * kPanelRows, targets);
    for (size_t from = end; from < width_; from += kFactorRows)
      addErrors(begin, end - begin, from, std::min(from + kFactorRows, width_), targets);
    for (size_t position = end; position-- > begin;) {
      float* own = targets + (position - begin) * kPanelRows;
      addErrors(position, 1, position + 1, end, own);
      const size_t channel = order_[position];
      const GroupGrid* groupGrids = grids + channel / groupSize * kPanelRows;
      uint8_t chosen[kPanelRows];
      grid.roundEach(own, count, groupGrids, chosen);
      for (size_t row = 0; row < count; ++row) {
        codes[row * width_ + channel] = chosen[row];
        lines[position * kPanelRows + row] -= grid.valueOf(chosen[row], groupGrids[row]);
      }
    }
    end = begin;
  }
}

}  // namespace dq::fit
