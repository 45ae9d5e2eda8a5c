// Sums whose bits depend on neither the thread count nor the instruction set.
#pragma once

#include <numeric>
#include <vector>

#include "cpu/context.h"

namespace dq::train {

inline constexpr size_t kTaskElements = 16384;

// Of term(0) to term(count - 1), in lanes that the compiler can keep in vectors.
template <class Term>
double sumOf(size_t count, const Term& term) {
  constexpr size_t kLanes = 16;
  float lanes[kLanes] = {};
  const size_t whole = count / kLanes * kLanes;
  for (size_t first = 0; first < whole; first += kLanes) {
    for (size_t lane = 0; lane < kLanes; ++lane) lanes[lane] += term(first + lane);
  }
  double sum = std::accumulate(lanes, lanes + kLanes, 0.0);
  for (size_t rest = 0; rest < count % kLanes; ++rest) sum += term(whole + rest);
  return sum;
}

// Of part(begin, end) over ranges of `grain`, on all threads.
template <class Part>
double sumOfRanges(const cpu::Context& context, size_t count, size_t grain, const Part& part) {
  grain = std::max<size_t>(grain, 1);
  std::vector<double> parts(divideUp(count, grain));
  context.forRanges(count, grain, [&](size_t begin, size_t end) { parts[begin / grain] = part(begin, end); });
  return std::accumulate(parts.begin(), parts.end(), 0.0);
}

inline double sumOfSquares(const cpu::Context& context, const float* values, size_t count) {
  return sumOfRanges(context, count, kTaskElements, [values](size_t begin, size_t end) {
    return sumOf(end - begin, [own = values + begin](size_t at) { return own[at] * own[at]; });
  });
}

}  // namespace dq::train
