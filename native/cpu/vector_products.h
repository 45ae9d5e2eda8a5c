// The products on weights in vectors that are more than one kernel call for each panel.
#pragma once

#include "cpu/context.h"

namespace dq::cpu {

// Runs each token through lookup tables of its own. The weights must have them.
void runLookups(const Context& context, const Product& product);

// The same for float tokens, kPlaneTokens at a time.
void runPlaneLookups(const Context& context, const Product& product);
// Whether that takes less time than decoding the weights and multiplying.
bool planesPay(const WeightView& weights);

// One quantized token against codebooks along columns, whose strips do not end where panels do.
void runOnStrips(const Context& context, const Product& product);

}  // namespace dq::cpu
