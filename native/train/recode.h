// PV-Tuning's V step: new codes for the groups of weights whose targets lie furthest from them.
#pragma once

#include "cpu/context.h"
#include "formats/layer_spec.h"

namespace dq::train {

struct RecodeSettings {
  double subspace = 1;     // the most groups to search, as a share of all
  double trustRatio = 0;   // the most that the weights may move, relative to their norm; one change is always allowed
  double temperature = 0;  // above 0, it draws one of the two nearest codes
  uint32_t seed = 0;
  uint32_t step = 0;
};

// Changes the description's own codes, and returns how many groups got new ones. `weights` is what the codes stand
// for, and `pull` the targets less that, which it keeps true. Their rows are padded to a multiple of 64.
size_t recode(const cpu::Context& context, const WeightSpec& spec, const float* weights, float* pull,
              const RecodeSettings& settings);

}  // namespace dq::train
