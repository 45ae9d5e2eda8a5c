// The passes of a diffusion model and its sampler that no layer holds.
#pragma once

#include "core/rearrangement.h"
#include "core/sampler_step.h"
#include "cpu/context.h"

namespace dq::cpu {

void takeStep(const Context& context, const SamplerStep& step);
void rearrange(const Context& context, const Rearrangement& view);
void activate(const Context& context, Activation activation, float* values, size_t count);

}  // namespace dq::cpu
