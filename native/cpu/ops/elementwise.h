// The passes of a diffusion model and its sampler that no layer holds.
#pragma once

#include "cpu/context.h"
#include "ops/rearrangement.h"
#include "ops/sampler_step.h"

namespace dq::cpu {

void takeStep(const Context& context, const SamplerStep& step);
void rearrange(const Context& context, const Rearrangement& view);
void activate(const Context& context, Activation activation, float* values, size_t count);

}  // namespace dq::cpu
