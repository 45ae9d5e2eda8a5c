#pragma once

#include <span>
#include <vector>

#include "core/codebooks.h"
#include "cpu/context.h"

namespace dq::fit {

// Lloyd's algorithm for shape.size() centres, from points[..][shape.length] that are in random order and at least as
// many. Returns the centres, and takes each point's own from it.
std::vector<float> subtractMeans(const cpu::Context& context, const CodebookSpec& shape, std::span<float> points,
                                 size_t iterations);

}  // namespace dq::fit
