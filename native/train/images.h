// The backward passes that only a convolutional network needs.
#pragma once

#include "cpu/context.h"
#include "ops/group_norm.h"

namespace dq::train {

// For a norm with nothing but its input. Adds the gradient of that to `norm.out`, given that of the result.
void groupNormBackward(const cpu::Context& context, const GroupNorm& norm, const float* gradient);

// Adds each tap of each patch to the pixel that it came from.
void scatterPatches(const cpu::Context& context, const Patches& patches, size_t images, const float* gradient,
                    float* pixels);

}  // namespace dq::train
