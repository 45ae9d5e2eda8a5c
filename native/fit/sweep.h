// Error feedback on all rows at once, for codes that join several rows or channels. Lines are [position][stride].
#pragma once

#include <functional>

#include "fit/error_feedback.h"

namespace dq::fit {

// Must write the errors of positions [first, first + count). `pulls` is S times the errors of all later positions.
using RunCoder = std::function<void(size_t first, size_t count, float* pulls)>;

// Calls `code` for runs of `run` positions, which divides 64, from the last to the first. Without feedback the pulls
// are zero.
void sweep(const cpu::Context& context, const ErrorFeedback* feedback, size_t width, size_t run, const float* errors,
           size_t stride, const RunCoder& code);

// lines = H^-1 lines
void solve(const cpu::Context& context, const ErrorFeedback& feedback, float* lines, size_t stride);

}  // namespace dq::fit
