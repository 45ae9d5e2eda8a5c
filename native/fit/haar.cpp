// Stewart's method: the Q of a Gaussian matrix's QR factorisation is a product of Householder reflections
// of fresh Gaussian vectors, each one shorter than the last, so no matrix needs factorising.
#include "fit/haar.h"

#include <algorithm>
#include <cmath>
#include <numbers>
#include <random>
#include <vector>

#include "core/buffer.h"

namespace dq::fit {
namespace {

constexpr size_t kLanes = 16;
// Rows that stay in the cache together while the reflections stream by.
constexpr size_t kTaskRows = 16;

// Writes v, zero before `first`, such that I - v v^T maps that axis to a uniform direction, up to the sign returned.
float sampleReflection(uint32_t seed, size_t first, size_t width, float* reflection) {
  std::seed_seq sequence{seed, static_cast<uint32_t>(first)};
  std::mt19937 random(sequence);
  // The standard fixes the generator's output but not that of its distributions.
  const auto uniform = [&] { return (static_cast<double>(random()) + 0.5) * 0x1p-32; };
  std::vector<double> direction(width);
  double squaredNorm = 0;
  for (size_t index = first; index < width; ++index) {
    const double radius = std::sqrt(-2 * std::log(uniform()));
    direction[index] = radius * std::cos(2 * std::numbers::pi * uniform());
    squaredNorm += direction[index] * direction[index];
  }
  const double shift = std::copysign(std::sqrt(squaredNorm), direction[first]);
  direction[first] += shift;
  const double factor = 1 / std::sqrt(shift * direction[first]);
  for (size_t index = 0; index < width; ++index) reflection[index] = static_cast<float>(direction[index] * factor);
  return shift > 0 ? -1.0f : 1.0f;
}

void reflect(const float* reflection, size_t length, float* row) {
  float sums[kLanes] = {};
  for (size_t index = 0; index < length; index += kLanes) {
    for (size_t lane = 0; lane < kLanes; ++lane) sums[lane] += reflection[index + lane] * row[index + lane];
  }
  float overlap = 0;
  for (const float sum : sums) overlap += sum;
  for (size_t index = 0; index < length; ++index) row[index] -= overlap * reflection[index];
}

}  // namespace

void sampleHaarRows(const cpu::Context& context, size_t rows, size_t width, uint32_t seed, float* out) {
  const Buffer memory(rows * width * sizeof(float));
  float* reflections = memory.data<float>();
  context.forRanges(rows, kTaskRows, [&](size_t begin, size_t end) {
    for (size_t row = begin; row < end; ++row) {
      std::fill_n(out + row * width, width, 0.0f);
      out[row * width + row] = sampleReflection(seed, row, width, reflections + row * width);
    }
  });
  context.control.expect(rows);
  context.forRanges(rows, kTaskRows, [&](size_t begin, size_t end) {
    // Reflections after a row's own leave its axis alone.
    for (size_t step = end; step-- > 0;) {
      const size_t start = step / kLanes * kLanes;
      for (size_t row = std::max(begin, step); row < end; ++row) {
        reflect(reflections + step * width + start, width - start, out + row * width + start);
      }
    }
    context.control.advance(end - begin);
  });
}

}  // namespace dq::fit
