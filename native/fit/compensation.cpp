#include "fit/compensation.h"

#include <cmath>
#include <numeric>

#include "fit/hessian.h"
#include "fit/sums.h"
#include "fit/sweep.h"

namespace dq::fit {

double roundingNoise(const cpu::Context& context, const LayerSpec& spec, const Matrix& tokens) {
  if (spec.activation.format == ActivationFormat::Float || tokens.rows == 0) return 0;
  const size_t width = spec.transform.width;
  const bool symmetric = spec.activation.format == ActivationFormat::Int;
  std::vector<double> noises(tokens.rows);
  std::vector<double> energies(tokens.rows);
  cpu::Transform(spec.transform).apply(context, tokens, [&](size_t token, cpu::ScaledRow row, uint8_t*) {
    const auto [least, greatest] = std::ranges::minmax(std::span(row.values, width));
    const double range = symmetric ? 2 * std::max(-least, greatest) : std::max(greatest, 0.0f) - std::min(least, 0.0f);
    const double step = row.scale * range / ((1 << spec.activation.bits) - (symmetric ? 2 : 1));
    noises[token] = static_cast<double>(width) * step * step / 12;
    energies[token] = row.scale * row.scale * dotProduct(row.values, row.values, width);
  });
  const double share =
      std::accumulate(noises.begin(), noises.end(), 0.0) / std::accumulate(energies.begin(), energies.end(), 0.0);
  return std::isfinite(share) ? share : 0;
}

float adaptiveStrength(const float* correction, const float* pulls, size_t rows, double variance) {
  const double energy = dotProduct(correction, correction, rows);
  const double strength = (energy - dotProduct(correction, pulls, rows)) / (energy + variance);
  return strength > 0 ? static_cast<float>(std::min(strength, 1.0)) : 0;
}

Compensation::Compensation(const cpu::Context& context, const TransformSpec& transform, const Columns& targets,
                           const float* gram, const ErrorFeedback& feedback, double noise,
                           const CompensationSettings& settings)
    : feedback_(feedback),
      settings_(settings),
      rows_(targets.rows),
      stride_(targets.stride),
      corrections_(targets.width * stride_),
      errorEnergies_(targets.width) {
  const size_t width = targets.width;
  std::vector<float> drifted(width * stride_);
  if (settings.drift != nullptr) {
    const cpu::Transform directions(transform, cpu::Transform::Side::Directions);
    const Buffer drift = transformGram(context, directions, settings.drift, gram);
    cpu::multiplyDense(context, {width, stride_, width, cpu::strided(drift.data<float>(), directions.width()),
                                 cpu::strided(targets.values.data(), stride_), drifted.data(), stride_});
  }
  // The rounding's error is part of X, and its negative part of Xf - X.
  const auto ownNoise = static_cast<float>(noise * feedback.meanEnergy());
  for (size_t position = 0; position < width; ++position) {
    const size_t channel = feedback.channelAt(position);
    for (size_t row = 0; row < stride_; ++row)
      corrections_[position * stride_ + row] = drifted[channel * stride_ + row] - ownNoise * targets.at(channel)[row];
  }
  solve(context, feedback, corrections_.data(), stride_);
  if (!std::isfinite(dotProduct(corrections_.data(), corrections_.data(), corrections_.size())))
    fail(code::kNonFinite, "the float model's inputs are too far from the calibration data");
}

void Compensation::adjust(size_t position, float* goal, float* pulls) const {
  const float* own = correction(position);
  float strength = settings_.strength.value_or(0);
  if (!settings_.strength) {
    const float* shares = feedback_.sharesOf(position) + position + 1;
    const double* energies = errorEnergies_.data() + position + 1;
    const double passedOn = sumOver(feedback_.width() - position - 1,
                                    [&](size_t later) { return energies[later] * shares[later] * shares[later]; });
    strength = settings_.trust * adaptiveStrength(own, pulls, rows_, recentNoise_ + passedOn);
  }
  float* adjusted = settings_.exact ? goal : pulls;
  for (size_t row = 0; row < rows_; ++row) adjusted[row] += strength * own[row];
}

void Compensation::record(size_t position, const float* errors, const float* left) {
  constexpr double kMemory = 0.9;
  errorEnergies_[position] = dotProduct(errors, errors, rows_);
  const double noise = dotProduct(left, left, rows_);
  recentNoise_ = position + 1 == feedback_.width() ? noise : kMemory * recentNoise_ + (1 - kMemory) * noise;
}

}  // namespace dq::fit
