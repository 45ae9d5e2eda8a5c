// From the gradient of a layer's dense weights to those of what it stores. Dense matrices are in the basis of the
// codes, and their rows are padded to a multiple of 64.
#pragma once

#include <map>
#include <span>
#include <string>

#include "cpu/layer.h"

namespace dq::train {

// Writes the tokens as the codes meet them: transformed, and rounded as the layer does.
void codeTokens(const cpu::Context& context, const cpu::Layer& layer, const Matrix& input, float* out);

// By role: any of the scales, offsets, codebooks and projection. An INT4 codebook has a float for each nibble.
using Gradients = std::map<std::string, std::span<float>>;

// Overwrites them. `weights` is what the layer's codes stand for.
void chainGradient(const cpu::Context& context, const WeightSpec& spec, const float* weights, const float* gradient,
                   const Gradients& out);

}  // namespace dq::train
