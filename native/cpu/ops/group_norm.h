#pragma once

#include <vector>

#include "cpu/context.h"
#include "ops/group_norm.h"

namespace dq::cpu {

// Both are [images][channels]. The norm of a value is (value - centre) * factor.
struct GroupMoments {
  std::vector<float> centres;
  std::vector<float> factors;
};

GroupMoments measureGroups(const Context& context, const GroupNorm& norm);
}  // namespace dq::cpu
