#pragma once

#include <cstddef>
#include <cstdint>

#include "cpu/context.h"

namespace dq::fit {

// Writes the first `rows` rows of a width x width orthogonal matrix, uniform over all of them.
// The width is a multiple of 64. Takes about 4/3 width^3 operations.
void sampleHaarRows(const cpu::Context& context, size_t rows, size_t width, uint32_t seed, float* out);

}  // namespace dq::fit
