// The pieces of a training pass that go row by row. Matrices are f32 unless they say otherwise.
#pragma once

#include "core/call.h"
#include "cpu/context.h"
#include "ops/rearrangement.h"

namespace dq::train {

// out = base + values * (offset + factor). `values` has any float type, the repeated rows are optional, and `out` may
// be `values` or `base`.
void combineRows(const cpu::Context& context, const Matrix& values, const RepeatedRows& factor, float offset,
                 const RepeatedRows& base, float* out);

// Adds each run of `tokensPerRow` rows of values * factors, or of the values alone, to a row of `out`.
void sumRows(const cpu::Context& context, const Matrix& values, const float* factors, size_t tokensPerRow, float* out);

// Adds the gradient of a norm's input, given that of its result.
void normBackward(const cpu::Context& context, Norm norm, double epsilon, const Matrix& input, const float* gradient,
                  float* out);

// Multiplies the gradient by the activation function's slope at each input.
void activationBackward(const cpu::Context& context, Activation activation, const float* inputs, size_t count,
                        float* gradient);

// Adds view.out to the elements of view.source that it would be copied from.
void rearrangementBackward(const Rearrangement& view);

// These two return the sum over the rows, and write `weight` times its gradient unless that is null.

// KL(softmax(expected) || softmax(actual)).
double divergence(const cpu::Context& context, const Matrix& actual, const float* expected, float weight,
                  float* gradient);
// The mean squared error; if `relative`, over the expected row's mean square.
double squaredError(const cpu::Context& context, const Matrix& actual, const float* expected, bool relative,
                    float weight, float* gradient);

}  // namespace dq::train
