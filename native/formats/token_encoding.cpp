#include "formats/token_encoding.h"

#include <algorithm>
#include <numeric>

#include "formats/panel_layout.h"

namespace dq {
namespace {

// 255 * 128 * 65536 is below 2^31, so sums of this many channels fit an int32.
constexpr size_t kMaxSpan = 65536;

void fillLevelSearch(const int8_t* levels, TokenEncoding& encoding) {
  const size_t steps = static_cast<size_t>(encoding.bits) - 1;
  const size_t half = size_t{1} << steps;
  const int8_t* positive = levels + half;
  std::copy_n(positive, half, encoding.positiveLevels.begin());
  for (size_t step = 0; step < steps; ++step) {
    for (size_t prefix = 0; prefix < size_t{1} << step; ++prefix) {
      const size_t upper = (2 * prefix + 1) << (steps - 1 - step);
      encoding.thresholds[step][prefix] = static_cast<int8_t>(positive[upper - 1] + positive[upper] - 1);
    }
  }
}

}  // namespace

TokenEncoding makeEncoding(const ActivationSpec& activation, size_t width, size_t groupSize) {
  TokenEncoding encoding;
  encoding.format = activation.format;
  encoding.bits = activation.bits;
  encoding.width = width;
  encoding.groupSize = groupSize == 0 ? width : groupSize;
  encoding.step = activation.step;
  encoding.norm = activation.norm;
  encoding.unbiased = activation.unbiased;
  if (activation.levels) fillLevelSearch(activation.levels.as<int8_t>(), encoding);
  // A span lies within one group and, unless it is the whole row, within one chunk.
  const bool wholeRow = groupSize == 0 && width <= kMaxSpan && !encoding.keepsZeroPoint();
  encoding.span = wholeRow ? width : std::gcd(groupSize, panel::kChunkBytes);
  return encoding;
}

}  // namespace dq
