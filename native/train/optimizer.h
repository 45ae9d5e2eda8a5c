#pragma once

#include <span>

#include "cpu/context.h"

namespace dq::train {

// A step of Adam, with weight decay as in AdamW, or of Lamb.
struct Step {
  std::span<float> values;
  float* gradient = nullptr;  // overwritten
  float* first = nullptr;     // the moments; with no first, its beta is 0
  float* second = nullptr;
  // Adam: what the rate is relative to, for equal runs of the values.
  std::span<const float> units;
  float rate = 0;
  float firstBeta = 0;
  float secondBeta = 0;
  float epsilon = 0;
  float decay = 0;   // the share of each value that it loses
  size_t count = 1;  // of steps, this one included
  // Lamb, if above 0: the step is `rate` times this long, whatever the gradient's size.
  double length = 0;
};

void takeStep(const cpu::Context& context, const Step& step);

}  // namespace dq::train
