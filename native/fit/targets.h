// What the methods that code vectors aim at: the transformed rows, each divided by its scale.
#pragma once

#include <span>
#include <vector>

#include "cpu/context.h"
#include "formats/layer_spec.h"

namespace dq::fit {

// Writes out[row * rowStride + channel * channelStride], and returns the scales: each row's own root mean square, or
// that of all.
std::vector<float> normalizeRows(const cpu::Context& context, const Matrix& weight, const TransformSpec& transform,
                                 bool eachRow, float* out, size_t rowStride, size_t channelStride);

// What each row's squared error counts for, at most 1.
std::vector<float> importanceOf(const std::vector<float>& scales);

// Writes the values as f16, and rounds them to what was written.
void storeAsHalves(std::span<float> values, uint16_t* halves);

// The same rows as [channel][stride], where a column's part of a vector is contiguous. Padding is zero.
struct Columns {
  Columns(const cpu::Context& context, const Matrix& weight, const TransformSpec& transform, bool eachRow);

  const float* at(size_t channel) const { return &values[channel * stride]; }

  size_t rows;
  size_t width;
  size_t stride;
  std::vector<float> values;
  std::vector<float> scales;
  std::vector<float> importance;
};

}  // namespace dq::fit
