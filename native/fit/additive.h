// AQLM's codebooks and indices, or LiftUQ's signs, that minimise a layer's output error.
#pragma once

#include <vector>

#include "cpu/context.h"
#include "formats/layer_spec.h"

namespace dq::fit {

struct AdditiveSettings {
  const float* gram = nullptr;  // X^T X; without it the Hessian is the identity
  double damping = 0.01;
  size_t beamWidth = 8;
  bool exact = false;  // for signs
  size_t iterations = 10;
  uint32_t seed = 0;
};

struct AdditiveCodes {
  uint8_t* codes;
  float* scales;
  uint16_t* codebooks;  // f16; not for signs
};

// Unless it has a projection, the layer has at least as many vectors as a codebook has entries.
// Returns the error after the first search and after each iteration, over the largest row's mean square and
// the Gram matrix's largest entry.
std::vector<double> fitAdditive(const cpu::Context& context, const Matrix& weight, const LayerSpec& spec,
                                const AdditiveSettings& settings, const AdditiveCodes& out);

}  // namespace dq::fit
