// GLVQ: a width, a lattice and a compander for each group of columns, and the codes.
#pragma once

#include "cpu/context.h"
#include "formats/layer_spec.h"

namespace dq::fit {

struct LatticeSettings {
  const float* gram = nullptr;  // X^T X; without it the Hessian is the identity
  double damping = 0.01;
  bool errorFeedback = true;
  bool scalesEachRow = true;
  bool companding = true;
  bool allocates = true;  // may raise some groups' widths and lower as many
  size_t iterations = 20;
};

struct LatticeCodes {
  uint8_t* codes;
  float* scales;
  uint8_t* widths;  // with the sum of the spec's, and its width for a last group that is shorter
  uint16_t* bases;  // f16
  uint16_t* mu;     // f16
  float* gains;     // the codes stand for each group's weights times this
};

void fitLattices(const cpu::Context& context, const Matrix& weight, const LayerSpec& spec,
                 const LatticeSettings& settings, const LatticeCodes& out);

}  // namespace dq::fit
