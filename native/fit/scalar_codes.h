// Rounds transformed weight rows to scalar codes.
#pragma once

#include "cpu/context.h"
#include "fit/scalar_grid.h"
#include "formats/layer_spec.h"

namespace dq::fit {

struct FeedbackSettings {
  const float* gram = nullptr;  // X^T X for the layer's inputs; without it, values are rounded to nearest
  double damping = 0;
};

// Codes what the spec's low-rank branch leaves of a finite weight.
void fitScalarCodes(const cpu::Context& context, const Matrix& weight, const LayerSpec& spec,
                    const GridSettings& settings, const FeedbackSettings& feedback, const ScalarCodes& out);

}  // namespace dq::fit
