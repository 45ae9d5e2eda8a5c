#include "fit/targets.h"

#include <cmath>

#include "cpu/transform.h"
#include "fit/sums.h"

namespace dq::fit {

std::vector<float> normalizeRows(const cpu::Context& context, const Matrix& weight, const TransformSpec& transform,
                                 bool eachRow, float* out, size_t rowStride, size_t channelStride) {
  const size_t width = transform.width;
  std::vector<float> scales(weight.rows);
  cpu::Transform(transform, cpu::Transform::Side::Weights)
      .apply(context, weight, [&](size_t row, cpu::ScaledRow own, uint8_t*) {
        const auto size =
            static_cast<float>(std::sqrt(dotProduct(own.values, own.values, width) / static_cast<double>(width)));
        scales[row] = static_cast<float>(size * own.scale);
        if (!std::isfinite(scales[row]))
          fail(code::kNonFinite, "row ", row, " of the weight overflows f32 when it is smoothed");
        for (size_t channel = 0; size > 0 && channel < width; ++channel)
          out[row * rowStride + channel * channelStride] = own.values[channel] / size;
      });
  if (eachRow) return scales;
  const auto common = static_cast<float>(
      std::sqrt(dotProduct(scales.data(), scales.data(), weight.rows) / static_cast<double>(weight.rows)));
  for (size_t channel = 0; common > 0 && channel < width; ++channel) {
    for (size_t row = 0; row < weight.rows; ++row)
      out[row * rowStride + channel * channelStride] *= scales[row] / common;
  }
  return std::vector<float>(weight.rows, common);
}

std::vector<float> importanceOf(const std::vector<float>& scales) {
  const double largest = std::ranges::max(scales);
  std::vector<float> importance(scales.size());
  for (size_t row = 0; largest > 0 && row < scales.size(); ++row)
    importance[row] = static_cast<float>(std::pow(scales[row] / largest, 2));
  return importance;
}

void storeAsHalves(std::span<float> values, uint16_t* halves) {
  constexpr float kLargestF16 = 65504;
  for (float& value : values) value = f16ToFloat(*halves++ = floatToF16(std::clamp(value, -kLargestF16, kLargestF16)));
}

Columns::Columns(const cpu::Context& context, const Matrix& weight, const TransformSpec& transform, bool eachRow)
    : rows(weight.rows),
      width(transform.width),
      // Room for a last vector that sticks out, and an odd number of cache lines.
      stride(roundUp(rows, 32) + kMaxColumnLength),
      values(roundUp(width, kMaxLatticeLength) * stride),
      scales(normalizeRows(context, weight, transform, eachRow, values.data(), 1, stride)),
      importance(importanceOf(scales)) {
  importance.resize(stride);
}

}  // namespace dq::fit
