#pragma once

#include <vector>

#include "core/group_norm.h"
#include "cpu/context.h"

namespace dq::cpu {

// Both are [images][channels]. The norm of a value is (value - centre) * factor.
struct GroupMoments {
  std::vector<float> centres;
  std::vector<float> factors;
};

GroupMoments measureGroups(const Context& context, const GroupNorm& norm);
void normalise(const Context& context, const GroupNorm& norm);

}  // namespace dq::cpu
