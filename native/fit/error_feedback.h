// GPTQ: channels are rounded one at a time, and each makes up for the errors of those before it.
#pragma once

#include <vector>

#include "core/buffer.h"
#include "cpu/context.h"
#include "cpu/dense.h"
#include "fit/scalar_grid.h"

namespace dq::fit {

class ErrorFeedback {
 public:
  // `gram` is X^T X for the layer's raw inputs. `damping` is added to its diagonal, as a share of the diagonal's mean.
  // Unless `sorted`, the channels keep their order.
  ErrorFeedback(const cpu::Context& context, const TransformSpec& transform, const float* gram, double damping,
                bool sorted = true);

  // Each transformed channel's share of the inputs' energy.
  const float* importance() const { return importance_.data(); }

  // Rounds up to 64 transformed rows, `stride` floats apart, to codes[count][width]. `grids` is [group][64].
  void roundPanel(const cpu::Context& context, const ScalarGrid& grid, const float* rows, size_t stride, size_t count,
                  size_t groupSize, const GroupGrid* grids, uint8_t* codes) const;

  // For methods that code all rows of a channel at once. With S the shares and D the pivots, H = (I + S)^T D (I + S).
  size_t width() const { return width_; }
  size_t channelAt(size_t position) const { return order_[position]; }
  cpu::Strided shares() const { return cpu::strided(shares_.data<float>(), stride_); }
  // Only those past `position` count.
  const float* sharesOf(size_t position) const { return shares_.data<float>() + position * stride_; }
  float pivot(size_t position) const { return sharesOf(position)[position] * sharesOf(position)[position]; }
  // Of H's diagonal before the damping, on transformGram()'s scale.
  double meanEnergy() const { return meanEnergy_; }

 private:
  bool factor(const cpu::Context& context, const float* hessian, size_t stride, double damping);

  size_t width_;
  size_t stride_;
  double meanEnergy_;
  std::vector<float> importance_;
  // By ascending energy. Rounding starts from the last, which has the most channels left to make up for it.
  std::vector<uint32_t> order_;
  // [width][stride], in that order: what each channel takes over of the later ones' errors.
  Buffer shares_;
};

}  // namespace dq::fit
