// Qronos's first step: the weights that come closest to the float model's output from the quantized model's input.
#pragma once

#include "cpu/context.h"
#include "cpu/kernels.h"

namespace dq::fit {

// out = W + strength * W (Xf - X)^T X (X^T X + damping)^-1, from gram = X^T X and drift = (Xf - X)^T X.
// `damping` is a share of the mean of the Gram matrix's diagonal.
void retarget(const cpu::Context& context, const Matrix& weight, const float* gram, const float* drift, double damping,
              float strength, float* out);

}  // namespace dq::fit
