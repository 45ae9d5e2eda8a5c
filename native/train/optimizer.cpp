#include "train/optimizer.h"

#include <cmath>

#include "train/sums.h"

namespace dq::train {
namespace {

// Updates the moments, and replaces the gradient by Adam's direction.
void findDirection(const cpu::Kernels& kernels, const Step& step, size_t begin, size_t end) {
  const auto unbiasing = [&](double beta) { return static_cast<float>(1 / (1 - std::pow(beta, step.count))); };
  const float firstBeta = step.firstBeta;
  const float secondBeta = step.secondBeta;
  float* gradient = step.gradient;
  float* second = step.second;
  for (size_t at = begin; at < end; ++at)
    second[at] = secondBeta * second[at] + (1 - secondBeta) * gradient[at] * gradient[at];
  if (float* first = step.first) {
    const float factor = unbiasing(firstBeta);
    for (size_t at = begin; at < end; ++at) {
      first[at] = firstBeta * first[at] + (1 - firstBeta) * gradient[at];
      gradient[at] = first[at] * factor;
    }
  }
  kernels.offline.divideByRoots(gradient + begin, second + begin, end - begin, unbiasing(secondBeta), step.epsilon);
}

void move(const Step& step, float rate, std::span<const float> units, size_t begin, size_t end) {
  const size_t run = step.values.size() / units.size();
  const float kept = 1 - step.decay;
  float* values = step.values.data();
  const float* direction = step.gradient;
  for (size_t at = begin, unit = begin / run; at < end; ++unit) {
    const float size = rate * units[unit];
    for (const size_t stop = std::min(end, (unit + 1) * run); at < stop; ++at)
      values[at] = values[at] * kept - size * direction[at];
  }
}

}  // namespace

void takeStep(const cpu::Context& context, const Step& step) {
  const size_t count = step.values.size();
  context.forRanges(count, kTaskElements / 4, [&](size_t begin, size_t end) {
    findDirection(context.kernels, step, begin, end);
    if (step.length == 0) move(step, step.rate, step.units, begin, end);
  });
  if (step.length == 0) return;
  const double size = std::sqrt(sumOfSquares(context, step.gradient, count));
  const float unit = size > 0 ? static_cast<float>(step.length / size) : 0;
  context.forRanges(count, kTaskElements,
                    [&](size_t begin, size_t end) { move(step, step.rate, {&unit, 1}, begin, end); });
}

}  // namespace dq::train
