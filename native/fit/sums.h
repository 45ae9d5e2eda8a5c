#pragma once

#include <cstddef>

namespace dq::fit {

// Sums term(0) to term(count - 1). Several running sums hide the latency of addition, in an order that is the same
// everywhere.
template <class Term>
double sumOver(size_t count, const Term& term) {
  constexpr size_t kLanes = 8;
  double sums[kLanes] = {};
  size_t index = 0;
  for (; index + kLanes <= count; index += kLanes) {
    for (size_t lane = 0; lane < kLanes; ++lane) sums[lane] += term(index + lane);
  }
  double total = 0;
  for (; index < count; ++index) total += term(index);
  for (const double sum : sums) total += sum;
  return total;
}

inline double dotProduct(const float* a, const float* b, size_t count) {
  return sumOver(count, [=](size_t index) { return double{a[index]} * b[index]; });
}

// Faster and coarser. `count` is a multiple of 16.
inline float floatDotProduct(const float* a, const float* b, size_t count) {
  constexpr size_t kLanes = 16;
  float sums[kLanes] = {};
  for (size_t index = 0; index < count; index += kLanes) {
    for (size_t lane = 0; lane < kLanes; ++lane) sums[lane] += a[index + lane] * b[index + lane];
  }
  float total = 0;
  for (const float sum : sums) total += sum;
  return total;
}

}  // namespace dq::fit
