// How a group of weights gets its scale, and a value its code.
#pragma once

#include <span>

#include "cpu/kernels.h"
#include "formats/layer_spec.h"

namespace dq::fit {

// The order is shared with lib/core/native.ts.
enum class ScaleRule {
  Range,          // the grid spans the group; FP4 follows its own standards
  Norm,           // level 1 stands for `step` times the group's norm
  MeanMagnitude,  // the same for its mean magnitude
};

struct GridSettings {
  ScaleRule rule = ScaleRule::Range;
  double step = 0;
  // With the spec's level table: a code is the number of boundaries below the value over that norm or mean.
  std::span<const float> boundaries;
  // Scale each row so that it keeps its length along its own direction.
  bool unbiased = false;
  // Shrink a range for as long as clipping its ends lowers the error.
  bool clip = false;
};

// Laid out like the description's tensors. `zeros` selects a uniform grid with zero points.
struct ScalarCodes {
  uint8_t* codes = nullptr;
  DType scaleType = DType::F32;  // not f16
  void* scales = nullptr;
  uint8_t* zeros = nullptr;
  float* tensorScale = nullptr;  // for NVFP4; set before any group is fitted
};

// One group's grid, in the units of its row's values.
struct GroupGrid {
  float divisor;  // of a value, before it is rounded
  float unit;     // what level 1 stands for
  float zero;     // the code of a uniform grid's level 0
};

class ScalarGrid {
 public:
  ScalarGrid(const WeightSpec& spec, const GridSettings& settings, const ScalarCodes& out);

  // Chooses a group's grid, and stores its scale and zero point at `slot`. `importance` weighs each value's squared
  // error when clipping, and may be null. `codes` is scratch for the group.
  GroupGrid choose(cpu::ScaledRow group, size_t length, size_t slot, const float* importance, uint8_t* codes) const;

  void round(const float* values, size_t count, const GroupGrid& grid, uint8_t* codes) const;
  // The same with a grid for each value.
  void roundEach(const float* values, size_t count, const GroupGrid* grids, uint8_t* codes) const;

  float valueOf(uint8_t code, const GroupGrid& grid) const { return (levels_[code] - grid.zero) * grid.unit; }

 private:
  template <class GridAt>
  void roundWith(const float* values, size_t count, const GridAt& gridAt, uint8_t* codes) const;
  float storeScale(double step, double rowScale, size_t slot) const;
  GroupGrid spanRange(float least, float greatest, double rowScale, size_t slot) const;
  GroupGrid chooseByRange(cpu::ScaledRow group, size_t length, size_t slot, const float* importance,
                          uint8_t* codes) const;
  GroupGrid chooseBySize(cpu::ScaledRow group, size_t length, size_t slot, uint8_t* codes) const;

  const WeightSpec& spec_;
  const GridSettings& settings_;
  const ScalarCodes& out_;
  float levels_[256];
};

}  // namespace dq::fit
