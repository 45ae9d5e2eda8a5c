#include "fit/scalar_grid.h"

#include <cmath>

#include "fit/sums.h"
#include "formats/block_floats.h"

namespace dq::fit {
namespace {

// The shares of a range that clipping tries: 1, then less by this much each time.
constexpr float kClipStep = 0.025f;
constexpr int kClipSteps = 24;
// The error is jagged in the share, so the search goes on for this many steps past the best one.
constexpr int kClipPatience = 6;

// To nearest, ties to even, for magnitudes below 2^22, without a call.
float roundSmall(float value) { return value + 0x1.8p23f - 0x1.8p23f; }

GroupGrid gridWithUnit(float unit, float zero) { return {unit > 0 ? unit : INFINITY, unit, zero}; }

// The least and the greatest of the values and zero. On their bits, because comparing floats does not vectorise.
std::pair<float, float> rangeOf(const float* values, size_t length) {
  int32_t below = 0;
  int32_t above = 0;
  for (size_t at = 0; at < length; ++at) {
    below = std::max(below, std::bit_cast<int32_t>(values[at]) ^ INT32_MIN);
    above = std::max(above, std::bit_cast<int32_t>(values[at]));
  }
  return {-std::bit_cast<float>(below), std::bit_cast<float>(above)};
}

}  // namespace

ScalarGrid::ScalarGrid(const WeightSpec& spec, const GridSettings& settings, const ScalarCodes& out)
    : spec_(spec), settings_(settings), out_(out), levels_{} {
  for (size_t code = 0; code < size_t{1} << spec.bits; ++code) {
    levels_[code] = static_cast<float>(code);
    if (spec.levels) levels_[code] = spec.levels.as<int8_t>()[code];
    if (spec.format == WeightFormat::Fp4) levels_[code] = kE2m1Halves[code] / 2.0f;
  }
}

template <class GridAt>
void ScalarGrid::roundWith(const float* __restrict values, size_t count, const GridAt& gridAt,
                           uint8_t* __restrict codes) const {
  if (spec_.format == WeightFormat::Fp4) {
    for (size_t at = 0; at < count; ++at) codes[at] = floatToE2m1(values[at] / gridAt(at).divisor);
  } else if (spec_.levels) {
    // One step of the binary search for a run of values at a time: no branch, and no chain of dependent loads.
    constexpr size_t kRun = 64;
    const float* boundaries = settings_.boundaries.data();
    for (size_t first = 0; first < count; first += kRun) {
      const size_t run = std::min(kRun, count - first);
      float ratios[kRun];
      int found[kRun] = {};
      for (size_t at = 0; at < run; ++at) ratios[at] = values[first + at] / gridAt(first + at).divisor;
      for (int half = 1 << (spec_.bits - 1); half > 0; half /= 2) {
        for (size_t at = 0; at < run; ++at) found[at] += half * (boundaries[found[at] + half - 1] < ratios[at]);
      }
      for (size_t at = 0; at < run; ++at) codes[first + at] = static_cast<uint8_t>(found[at]);
    }
  } else {
    // A step from the norm is chosen for all the codes. The other grids are symmetric, and leave out the lowest.
    const int least = out_.zeros != nullptr || settings_.rule == ScaleRule::Norm ? 0 : 1;
    const int most = (1 << spec_.bits) - 1;
    for (size_t at = 0; at < count; ++at) {
      // Capped on its bits first, so that it fits an integer.
      const auto ratio = std::bit_cast<uint32_t>(values[at] / gridAt(at).divisor);
      const auto size =
          static_cast<uint32_t>(std::min(static_cast<int32_t>(ratio & ~kSignBit), std::bit_cast<int32_t>(256.0f)));
      const auto code = static_cast<int>(roundSmall(std::bit_cast<float>(size | (ratio & kSignBit))) + gridAt(at).zero);
      codes[at] = static_cast<uint8_t>(std::min(std::max(code, least), most));
    }
  }
}

void ScalarGrid::round(const float* values, size_t count, const GroupGrid& grid, uint8_t* codes) const {
  roundWith(values, count, [own = grid](size_t) { return own; }, codes);
}

void ScalarGrid::roundEach(const float* values, size_t count, const GroupGrid* grids, uint8_t* codes) const {
  roundWith(values, count, [grids](size_t at) { return grids[at]; }, codes);
}

// Stores a step, and returns it as stored. Both are in the units of the row's values.
float ScalarGrid::storeScale(double step, double rowScale, size_t slot) const {
  const auto scale = static_cast<float>(std::min(step * rowScale, kLargestBf16));
  const auto bits = std::bit_cast<uint32_t>(scale);
  float outer = 1;
  if (out_.scaleType == DType::F32) {
    static_cast<float*>(out_.scales)[slot] = scale;
  } else if (out_.scaleType == DType::BF16) {
    // Rounded up, so that the group's largest value is not clipped.
    static_cast<uint16_t*>(out_.scales)[slot] = static_cast<uint16_t>((bits + 0xffff) >> 16);
  } else if (out_.scaleType == DType::E4M3) {
    outer = *out_.tensorScale;
    static_cast<uint8_t*>(out_.scales)[slot] = scaleToE4m3(scale / outer);
  } else {
    static_cast<uint8_t*>(out_.scales)[slot] = static_cast<uint8_t>(bits >> 23);
  }
  return static_cast<float>(outer * scaleAt(out_.scaleType, out_.scales, slot) / rowScale);
}

GroupGrid ScalarGrid::spanRange(float least, float greatest, double rowScale, size_t slot) const {
  const double size = std::max(greatest, -least);
  // MXFP4's scale is the power of two that takes the largest value to between 4 and 8.
  if (spec_.format == WeightFormat::Fp4) {
    return gridWithUnit(storeScale(size / (out_.scaleType == DType::E8M0 ? 4 : kLargestE2m1), rowScale, slot), 0);
  }
  const auto half = static_cast<float>(1 << (spec_.bits - 1));
  if (out_.zeros == nullptr) return gridWithUnit(storeScale(size / (half - 1), rowScale, slot), half);
  GroupGrid grid = gridWithUnit(storeScale((double{greatest} - least) / (2 * half - 1), rowScale, slot), 0);
  grid.zero = roundSmall(std::min(-least / grid.divisor, 2 * half - 1));
  out_.zeros[slot] = static_cast<uint8_t>(grid.zero);
  return grid;
}

GroupGrid ScalarGrid::chooseByRange(cpu::ScaledRow group, size_t length, size_t slot, const float* importance,
                                    uint8_t* codes) const {
  const auto [least, greatest] = rangeOf(group.values, length);
  const auto gridAt = [&, low = least, high = greatest](int step) {
    const float share = 1 - kClipStep * static_cast<float>(step);
    return spanRange(share * low, share * high, group.scale, slot);
  };
  int best = 0;
  double leastError = INFINITY;
  for (int step = 0; settings_.clip && step <= std::min(kClipSteps, best + kClipPatience); ++step) {
    const GroupGrid grid = gridAt(step);
    round(group.values, length, grid, codes);
    const double error = sumOver(length, [&](size_t at) {
      const float difference = group.values[at] - valueOf(codes[at], grid);
      return difference * difference * (importance == nullptr ? 1 : importance[at]);
    });
    if (error < leastError) best = step;
    leastError = std::min(leastError, error);
  }
  return gridAt(best);
}

GroupGrid ScalarGrid::chooseBySize(cpu::ScaledRow group, size_t length, size_t slot, uint8_t* codes) const {
  const float* values = group.values;
  const double squaredNorm = dotProduct(values, values, length);
  const double size =
      settings_.rule == ScaleRule::Norm
          ? std::sqrt(squaredNorm)
          : sumOver(length, [values](size_t at) { return double{std::abs(values[at])}; }) / static_cast<double>(length);
  double step = size * settings_.step;
  if (!spec_.levels)
    return gridWithUnit(storeScale(step, group.scale, slot), static_cast<float>(1 << (spec_.bits - 1)));

  GroupGrid grid{size > 0x1p-100 ? static_cast<float>(size) : INFINITY, 0, 0};
  if (settings_.unbiased) {
    round(values, length, grid, codes);
    const double overlap = sumOver(length, [&](size_t at) { return double{values[at]} * levels_[codes[at]]; });
    if (overlap > 0) step = squaredNorm / overlap;
  }
  grid.unit = storeScale(step, group.scale, slot);
  return grid;
}

GroupGrid ScalarGrid::choose(cpu::ScaledRow group, size_t length, size_t slot, const float* importance,
                             uint8_t* codes) const {
  return settings_.rule == ScaleRule::Range ? chooseByRange(group, length, slot, importance, codes)
                                            : chooseBySize(group, length, slot, codes);
}

}  // namespace dq::fit
