#pragma once

#include "sample_layer.h"

namespace dq::test {

struct Calibration {
  std::vector<float> tokens;
  std::vector<float> gram;
};

// a^T b, for [tokens][width] each.
inline std::vector<float> crossProduct(const std::vector<float>& a, const std::vector<float>& b, size_t width) {
  std::vector<float> product(width * width);
  for (size_t index = 0; index < product.size(); ++index) {
    double sum = 0;
    for (size_t start = 0; start < a.size(); start += width)
      sum += double{a[start + index / width]} * b[start + index % width];
    product[index] = static_cast<float>(sum);
  }
  return product;
}

// Each channel follows the one before it.
inline Calibration correlatedTokens(size_t count, size_t width, uint32_t seed) {
  std::vector<float> x = normals(count * width, seed);
  for (size_t index = 1; index < x.size(); ++index) x[index] += 0.9f * x[index - 1];
  return {x, crossProduct(x, x, width)};
}

}  // namespace dq::test
