#include "train/rounding.h"

#include <cmath>

#include "train/sums.h"

namespace dq::train {
namespace {

// Adding this leaves a float no bits for a fraction. Unlike a call to the library, it vectorises.
constexpr float kNoFraction = 0x1.8p23f;

float nearestWhole(float value) { return value + kNoFraction - kNoFraction; }

// Level i is (i - zero) * step.
struct Group {
  const float* values;
  size_t count;
  float top;
  float least = 0;
  float greatest = 0;
  float step = 0;
  float inverse = 0;
  float zero = 0;

  float place(size_t at) const { return values[at] * inverse + zero; }
  float level(size_t at) const { return nearestWhole(std::min(std::max(place(at), 0.0f), top)) - zero; }
  bool isClipped(size_t at) const { return std::abs(2 * place(at) - top) > top + 1; }
  size_t placeOf(float value) const {
    return static_cast<size_t>(std::find(values, values + count - 1, value) - values);
  }
};

void measureRange(Group& group) {
  constexpr size_t kLanes = 16;
  float least[kLanes] = {};
  float greatest[kLanes] = {};
  const auto widen = [&](size_t lane, float value) {
    least[lane] = std::min(least[lane], value);
    greatest[lane] = std::max(greatest[lane], value);
  };
  const size_t whole = group.count / kLanes * kLanes;
  for (size_t first = 0; first < whole; first += kLanes) {
    for (size_t lane = 0; lane < kLanes; ++lane) widen(lane, group.values[first + lane]);
  }
  for (size_t rest = 0; rest < group.count % kLanes; ++rest) widen(rest, group.values[whole + rest]);
  group.least = std::ranges::min(least);
  group.greatest = std::ranges::max(greatest);
}

Group measure(const Grid& grid, size_t row, const float* values, size_t count) {
  Group group{values, count, static_cast<float>(grid.levels - 1)};
  if (grid.shares != nullptr) {
    const double squares = sumOf(count, [values](size_t at) { return values[at] * values[at]; });
    group.step = grid.shares[row] * static_cast<float>(std::sqrt(squares / static_cast<double>(count)));
  } else {
    measureRange(group);
    group.step =
        (grid.zeroPoints ? group.greatest - group.least : 2 * std::max(group.greatest, -group.least)) / group.top;
  }
  group.inverse = group.step > 0x1p-120f ? 1 / group.step : 0;
  group.zero = grid.zeroPoints ? nearestWhole(-group.least * group.inverse) : group.top / 2;
  return group;
}

template <class Body>
void forEachGroup(const cpu::Context& context, const Grid& grid, const Matrix& values, const Body& body) {
  context.forRanges(values.rows, kTaskElements / values.columns, [&](size_t begin, size_t end) {
    for (size_t row = begin; row < end; ++row) {
      for (size_t first = 0; first < values.columns; first += grid.groupSize) {
        const float* own = static_cast<const float*>(values.row(row)) + first;
        body(row, row * values.columns + first,
             measure(grid, row, own, std::min(grid.groupSize, values.columns - first)));
      }
    }
  });
}

// Returns the gradient of the share.
float backThroughLearnedStep(const Group& group, float share, float* __restrict slope) {
  const double ofStep = sumOf(group.count, [=](size_t at) {
    return slope[at] * (group.level(at) - (group.isClipped(at) ? 0 : group.values[at] * group.inverse));
  });
  const auto along = static_cast<float>(ofStep * share * share * group.inverse / static_cast<double>(group.count));
  for (size_t at = 0; at < group.count; ++at)
    slope[at] = (group.isClipped(at) ? 0 : slope[at]) + along * group.values[at];
  return static_cast<float>(ofStep * group.step / share);
}

void backThroughRange(const Group& group, bool zeroPoints, float* slope) {
  const double ofStep =
      sumOf(group.count, [=](size_t at) { return slope[at] * (group.level(at) - group.values[at] * group.inverse); });
  const float ofEnd = static_cast<float>(ofStep) * (zeroPoints ? 1.0f : 2.0f) / group.top;
  const bool topSetsStep = group.greatest >= -group.least;
  if (group.greatest > 0 && (zeroPoints || topSetsStep)) slope[group.placeOf(group.greatest)] += ofEnd;
  if (group.least < 0 && (zeroPoints || !topSetsStep)) slope[group.placeOf(group.least)] -= ofEnd;
}

}  // namespace

void roundToGrid(const cpu::Context& context, const Grid& grid, const Matrix& values, float* out) {
  forEachGroup(context, grid, values, [out](size_t, size_t first, const Group group) {
    float* __restrict to = out + first;
    for (size_t at = 0; at < group.count; ++at) to[at] = group.level(at) * group.step;
  });
}

void roundingBackward(const cpu::Context& context, const Grid& grid, const Matrix& values, float* gradient,
                      float* shareGradient) {
  forEachGroup(context, grid, values, [&](size_t row, size_t first, const Group& group) {
    if (grid.shares == nullptr) return backThroughRange(group, grid.zeroPoints, gradient + first);
    const float ofShare = backThroughLearnedStep(group, grid.shares[row], gradient + first);
    if (shareGradient != nullptr) shareGradient[row] = ofShare;
  });
}

AffineGrid throughGrid(AffineGrid grid, int32_t top, size_t count, float* __restrict values,
                       float* __restrict gradient) {
  const float inverse = grid.inverse();
  const auto place = [=](size_t at) { return (values[at] - grid.offset) * inverse; };
  const auto clamped = [=](size_t at) { return std::min(std::max(place(at), 0.0f), static_cast<float>(top)); };
  const auto inside = [=](size_t at) { return static_cast<float>(clamped(at) == place(at)); };
  AffineGrid slopes{};
  if (gradient != nullptr) {
    slopes.scale = static_cast<float>(
        sumOf(count, [=](size_t at) { return gradient[at] * (nearestWhole(clamped(at)) - inside(at) * clamped(at)); }));
    slopes.offset = static_cast<float>(sumOf(count, [=](size_t at) { return gradient[at] * (1 - inside(at)); }));
    for (size_t at = 0; at < count; ++at) gradient[at] *= inside(at);
  }
  for (size_t at = 0; at < count; ++at) values[at] = grid.offset + nearestWhole(clamped(at)) * grid.scale;
  return slopes;
}

void throughGrids(const cpu::Context& context, const FixedGrids& fixed, size_t count, float* values, float* gradient,
                  AffineGrid* gridGradients) {
  constexpr size_t kPiece = 4096;
  const size_t each = count / fixed.grids.size();
  const size_t pieces = divideUp(each, kPiece);
  std::vector<AffineGrid> slopes(fixed.grids.size() * pieces);
  context.forRanges(slopes.size(), kTaskElements / kPiece, [&](size_t begin, size_t end) {
    for (size_t piece = begin; piece < end; ++piece) {
      const size_t first = piece % pieces * kPiece;
      const size_t start = piece / pieces * each + first;
      slopes[piece] = throughGrid(fixed.grids[piece / pieces], fixed.top, std::min(kPiece, each - first),
                                  values + start, gradient == nullptr ? nullptr : gradient + start);
    }
  });
  if (gradient == nullptr) return;
  std::fill_n(gridGradients, fixed.grids.size(), AffineGrid{});
  for (size_t piece = 0; piece < slopes.size(); ++piece) {
    gridGradients[piece / pieces].scale += slopes[piece].scale;
    gridGradients[piece / pieces].offset += slopes[piece].offset;
  }
}

}  // namespace dq::train
