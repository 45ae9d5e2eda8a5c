// With H = R^T R and R upper triangular, the output error of a row with errors e is the sum over i of
// (R[i][i] e[i] + R[i][i+1] e[i+1] + ...)^2. Rounding from the last channel to the first, each term is least when
// channel i aims at w[i] + (R[i][i+1] e[i+1] + ...) / R[i][i]. That picks GPTQ's codes without inverting H.
#include "fit/error_feedback.h"

#include <cmath>
#include <numeric>

#include "fit/hessian.h"

namespace dq::fit {
namespace {

using cpu::kPanelRows;

// The errors of so many channels stay in the first-level cache.
constexpr size_t kRunChannels = 96;
// Channels that take the errors of all earlier blocks in one product.
constexpr size_t kBlockChannels = 24;
constexpr size_t kTaskRows = 32;

}  // namespace

ErrorFeedback::ErrorFeedback(const cpu::Context& context, const TransformSpec& spec, const float* gram, double damping,
                             bool sorted)
    // An odd number of cache lines, so that a column's elements do not all compete for one cache set.
    : width_(spec.width), stride_(roundUp(width_, 32) + 16), importance_(width_), order_(width_) {
  const cpu::Transform transform(spec, cpu::Transform::Side::Directions);
  const Buffer hessian = transformGram(context, transform, gram);
  for (size_t channel = 0; channel < width_; ++channel)
    importance_[channel] = hessian.data<float>()[channel * (transform.width() + 1)];
  const double mean = meanEnergy_ =
      std::accumulate(importance_.begin(), importance_.end(), 0.0) / static_cast<double>(width_);
  if (!std::isfinite(mean)) fail(code::kNonFinite, "the calibration statistics overflow f32 when they are smoothed");
  std::iota(order_.begin(), order_.end(), 0u);
  if (sorted) {
    // Of equals, the first channel is rounded first.
    std::ranges::stable_sort(order_, [&](uint32_t a, uint32_t b) { return importance_[a] > importance_[b]; });
    std::ranges::reverse(order_);
  }

  shares_ = Buffer(width_ * stride_ * sizeof(float));
  const double added = dampUntilPositive(
      damping, mean, [&](double amount) { return factor(context, hessian.data<float>(), transform.width(), amount); });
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
  if (!factorCholesky(context, shares, width_, stride_)) return false;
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
    context.kernels.ops.multiplyBlock({positions, kPanelRows, to - from, shares_.data<float>() + first * stride_ + from,
                                       stride_, 1, DType::F32, lines + from * kPanelRows, kPanelRows, targets,
                                       kPanelRows, true});
  };

  for (size_t end = width_; end > 0;) {
    context.control.throwIfCancelled();
    const size_t begin = end - std::min(end, kBlockChannels);
    float targets[kBlockChannels * kPanelRows];
    std::copy(lines + begin * kPanelRows, lines + end * kPanelRows, targets);
    for (size_t from = end; from < width_; from += kRunChannels)
      addErrors(begin, end - begin, from, std::min(from + kRunChannels, width_), targets);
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
