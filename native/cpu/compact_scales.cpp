#include "cpu/compact_scales.h"

#include <atomic>
#include <cmath>
#include <numeric>
#include <span>

namespace dq::cpu {
namespace {

constexpr size_t kTaskUnits = 4096;

// The unit is the greatest common divisor of the values, taken as integers of 30 bits.
bool takeApart(std::span<const float> values, int8_t* multiples, float& unit) {
  float extreme = 0;
  for (const float value : values) extreme = std::abs(value) > std::abs(extreme) ? value : extreme;
  const double step = extreme == 0 ? 1 : std::ldexp(1.0, std::ilogb(extreme) - 29);
  uint32_t divisor = 0;
  for (const float value : values) {
    const auto whole = static_cast<uint32_t>(std::abs(value) / step);
    if (divisor == 0 || whole % divisor != 0) divisor = std::gcd(divisor, whole);
  }
  // A byte reaches -128 but not 128, so the extreme value gets the negative multiple.
  unit = static_cast<float>(std::max(divisor, 1u) * (extreme > 0 ? -step : step));
  for (const float value : values) {
    const float multiple = value / unit;
    if (!(multiple >= INT8_MIN && multiple <= INT8_MAX)) return false;
    *multiples = static_cast<int8_t>(multiple);
    if (std::bit_cast<uint32_t>(compactScale(*multiples++, unit)) != std::bit_cast<uint32_t>(value)) return false;
  }
  return true;
}

}  // namespace

std::optional<CompactScales> compactScales(const Workers& workers, const WeightSpec& spec, const TensorView& terms) {
  if (!terms || terms.dtype != DType::F32 || (spec.groupSize != 16 && spec.groupSize != 32) ||
      spec.width % kUnitChannels != 0)
    return std::nullopt;
  const size_t each = kUnitChannels / spec.groupSize;
  CompactScales result{std::vector<int8_t>(terms.elements()), std::vector<float>(terms.elements() / each)};
  std::atomic<bool> isExact = true;
  workers.forRanges(result.units.size(), kTaskUnits, [&](size_t begin, size_t end) {
    for (size_t run = begin; run < end && isExact; ++run) {
      if (!takeApart({terms.as<float>() + run * each, each}, &result.multiples[run * each], result.units[run]))
        isExact = false;
    }
  });
  return isExact ? std::optional(std::move(result)) : std::nullopt;
}

}  // namespace dq::cpu
