// The activation functions of a layer's epilogue, on the fast approximate instructions.
#pragma once

#include "cuda/kernels/basics.cuh"

namespace dq::cuda {

DQ_DEVICE float approximateInverse(float value) {
  float result;
  asm("rcp.approx.ftz.f32 %0, %1;" : "=f"(result) : "f"(value));
  return result;
}

DQ_DEVICE float approximateExp2(float value) {
  float result;
  asm("ex2.approx.ftz.f32 %0, %1;" : "=f"(result) : "f"(value));
  return result;
}

inline constexpr float kLog2E = 1.44269504f;

// x * P(x), for a distribution function with P(-x) = 1 - P(x), given P(-|x|).
DQ_DEVICE float timesDistribution(float x, float lowerTail) { return x * (x < 0 ? lowerTail : 1 - lowerTail); }

// Abramowitz and Stegun 7.1.26: erfc to 1.5e-7.
DQ_DEVICE float gelu(float x) {
  const float t = approximateInverse(fmaf(fabsf(x), 0.3275911f * 0.70710678f, 1));
  const float series =
      fmaf(fmaf(fmaf(fmaf(1.061405429f, t, -1.453152027f), t, 1.421413741f), t, -0.284496736f), t, 0.254829592f);
  return timesDistribution(x, series * (t * 0.5f) * approximateExp2(x * x * (-0.5f * kLog2E)));
}

template <uint32_t Count>
DQ_DEVICE void activate(Activation activation, Floats<Count>& values) {
  if (activation == Activation::None) return;
  if (activation == Activation::Gelu)
    return unroll<Count>([&](uint32_t index) { values[index] = gelu(values[index]); });
  // (1 + tanh u) / 2 is the logistic function of 2u, with u = sqrt(2 / pi) (x + 0.044715 x^3).
  const bool silu = activation == Activation::Silu;
  const float cubic = silu ? 0 : 0.0713548163f * kLog2E;
  const float linear = silu ? kLog2E : 1.5957691216f * kLog2E;
  unroll<Count>([&](uint32_t index) {
    const float x = values[index];
    const float decay = approximateExp2(-fabsf(x * fmaf(x * cubic, x, linear)));
    values[index] = timesDistribution(x, decay * approximateInverse(1 + decay));
  });
}

}  // namespace dq::cuda
