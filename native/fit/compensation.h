// AEC-SVQ's correction for the errors that a layer's inputs already have.
//
// With X the inputs that the layer will get, after their own rounding, and Xf those of the float model, the weights
// that give the float outputs best are W + V, where V = W (Xf - X)^T X (X^T X)^-1.
#pragma once

#include <optional>

#include "fit/error_feedback.h"
#include "fit/targets.h"

namespace dq::fit {

struct CompensationSettings {
  const float* drift = nullptr;   // (Xf - X)^T X for the raw inputs, or none
  std::optional<float> strength;  // how much of V to take; adaptive without it
  // Later columns see the errors against W + strength * V, as the paper's Eq. 26 has it, and not against W.
  bool exact = true;
  float trust = 1;  // multiplies an adaptive strength, which takes the calibration data for the whole truth
};

// The energy that rounding adds to these tokens, as a share of theirs. It is taken to be white.
double roundingNoise(const cpu::Context& context, const LayerSpec& spec, const Matrix& tokens);

// The paper's bias-variance shrinkage, kept from 0 to 1. `variance` is its gamma.
float adaptiveStrength(const float* correction, const float* pulls, size_t rows, double variance);

class Compensation {
 public:
  // `feedback` must be damped by `noise` as well.
  Compensation(const cpu::Context& context, const TransformSpec& transform, const Columns& targets, const float* gram,
               const ErrorFeedback& feedback, double noise, const CompensationSettings& settings);

  // V's column.
  const float* correction(size_t position) const { return &corrections_[position * stride_]; }

  // Adds its share of V to a column's goal, or to the pulls.
  void adjust(size_t position, float* goal, float* pulls) const;
  // `left` is what the codewords left of the points that they were chosen for.
  void record(size_t position, const float* errors, const float* left);

 private:
  const ErrorFeedback& feedback_;
  CompensationSettings settings_;
  size_t rows_;
  size_t stride_;
  std::vector<float> corrections_;
  std::vector<double> errorEnergies_;
  double recentNoise_ = 0;
};

}  // namespace dq::fit
