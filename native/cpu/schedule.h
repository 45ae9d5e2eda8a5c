#pragma once

#include "cpu/context.h"
#include "cpu/kernels.h"

namespace dq::cpu {

// Runs a kernel over every panel and token of a product. No two tasks share an output, and a sum's order
// does not depend on the split, so any thread count gives the same bits.
void runProduct(const Context& context, PanelKernel kernel, const Product& product);

// The int8 GEMV, on both halves of the weights at once. A core reads two long streams from memory faster than one.
void runOnTwinPanels(const Context& context, const Product& product);

}  // namespace dq::cpu
