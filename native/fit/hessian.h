// The Hessian of a layer's output error, which is its inputs' Gram matrix.
#pragma once

#include "core/buffer.h"
#include "cpu/context.h"
#include "cpu/transform.h"

namespace dq::fit {

// T H^T T^T, [padded width][padded width], where T takes a token to the basis that the codes are in. It is divided by
// the largest entry of `reference`, a Gram matrix, or else of H.
Buffer transformGram(const cpu::Context& context, const cpu::Transform& transform, const float* gram,
                     const float* reference = nullptr);

// Overwrites the upper triangle with R, where H = R^T R. False if H is not positive.
bool factorCholesky(const cpu::Context& context, float* matrix, size_t side, size_t stride);

// Calls factor(amount to add to the diagonal) until it succeeds, and returns that amount. `mean` is the diagonal's.
template <class Factor>
double dampUntilPositive(double damping, double mean, const Factor& factor) {
  // Inputs that were all zero leave only the damping, and then the Hessian is the identity.
  double added = mean > 0x1p-100 ? damping * mean : 1;
  // Rounding errors can outweigh a small damping.
  for (int attempt = 0; !factor(added); ++attempt, added *= 10) {
    if (attempt == 12) fail(code::kInvalidArgument, "the calibration statistics do not hold a Gram matrix");
  }
  return added;
}

}  // namespace dq::fit
