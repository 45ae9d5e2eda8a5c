#pragma once

#include "cpu/context.h"
#include "cpu/kernels.h"

namespace dq::cpu {

// out[input.rows][weights.rows] = input * weights^T, summed in f32.
void multiplyDense(const Context& context, const Matrix& input, const DenseView& weights, float* out);

}  // namespace dq::cpu
